"""General claim laws: the matrix renewal equation, and the equation under debit interest, on refined meshes.

Everything here handles one model at a time, since each model needs a mesh of its own.
"""
