"""Claim laws of any kind as Laplace transforms, and the matrix exponent of a surplus that has them.

Every engine for general laws stands on this. Unlike the rest of the package, arrays here have the batch first: it is
ragged, and goes through stacked LAPACK calls.
"""
