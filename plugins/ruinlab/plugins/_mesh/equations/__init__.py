"""The integral equations on one mesh."""
