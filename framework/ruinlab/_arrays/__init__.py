"""Helpers for arrays whose vector and matrix indices come first, and whose batch comes last."""
