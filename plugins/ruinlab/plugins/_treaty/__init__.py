"""The year's loss and the prices under an annual treaty."""
