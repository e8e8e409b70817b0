"""The built-in laws, models, quantities, solvers and fitters."""
