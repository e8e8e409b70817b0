"""Numerical kernels for batches of small matrices, matrix indices first.

A generator here has n rows and n + 1 columns. The last column is the rate of leaving for good, so every row sums
to 0; transition matrices have the same extra column, and their rows sum to 1. Knowing that column exactly is what
keeps results accurate near zero drift and across many decades of rates.
"""
