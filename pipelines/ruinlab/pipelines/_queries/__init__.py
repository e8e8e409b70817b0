"""Queries, exports and plots of results."""
