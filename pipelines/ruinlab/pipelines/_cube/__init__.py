"""The cube: where it lives, its format, and whether it is whole."""
