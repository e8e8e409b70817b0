"""The built-in solvers. Their fields are their options."""

from ruinlab.plugins.solvers._first_passage import Breuer, Doubling, Lundberg

__all__ = ["Breuer", "Doubling", "Lundberg"]
