"""A plan, period by period."""
