"""The built-in solvers. Their fields are their options."""

from ruinlab.plugins.solvers._asymptotic import Asymptotic
from ruinlab.plugins.solvers._bands import Galerkin
from ruinlab.plugins.solvers._first_passage import Breuer, Doubling, Lundberg
from ruinlab.plugins.solvers._loss import Loss
from ruinlab.plugins.solvers._monte_carlo import MonteCarlo
from ruinlab.plugins.solvers._recursion import Recursive
from ruinlab.plugins.solvers._renewal import Renewal
from ruinlab.plugins.solvers._saddlepoint import Saddlepoint
from ruinlab.plugins.solvers._strata import Strata
from ruinlab.plugins.solvers._strategies import Bellman
from ruinlab.plugins.solvers._transform import Transform
from ruinlab.plugins.solvers._treaty import Treaty
from ruinlab.plugins.solvers._volterra import Volterra

__all__ = [
    "Asymptotic",
    "Bellman",
    "Breuer",
    "Doubling",
    "Galerkin",
    "Loss",
    "Lundberg",
    "MonteCarlo",
    "Recursive",
    "Renewal",
    "Saddlepoint",
    "Strata",
    "Transform",
    "Treaty",
    "Volterra",
]
