"""General claim laws by Laplace transforms in money and time, at a cost that does not grow with the number of claims.

Unlike the rest of the package, arrays here have the batch first: it is ragged, and goes through stacked LAPACK calls.
"""
