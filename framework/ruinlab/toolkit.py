"""The parts that the built-in plugins are made of, beyond the interfaces in `ruinlab` itself.

docs/plugins.md says what each is for. Arrays have their vector and matrix indices first, and the batch last.
"""

from ruinlab._arrays.bisection import bisect
from ruinlab._arrays.chains import absorb, reachable, stationary_law, visited
from ruinlab._arrays.grid import labelled_positions
from ruinlab._arrays.inversion import SADDLE_DISCOUNTS, Series, damping_for, saddle_damping, settle
from ruinlab._arrays.layout import Array, as_generator, compact, diagonal, identity, join, lift, with_diagonal
from ruinlab._arrays.normal_rules import sobol_scores, turned
from ruinlab._arrays.quadrature import Extent, half_line, integrate, integrate_beyond, jumps, subdivide
from ruinlab._arrays.refinement import ErrorBudget, refine, refine_along, richardson
from ruinlab._arrays.rounding import EPSILON, SAME, TINY
from ruinlab._asking.averaging import SAMPLED_NOTE
from ruinlab._asking.evaluation import ModelSource
from ruinlab._asking.posing import Posed
from ruinlab._asking.routes import unhandled
from ruinlab._base import limits
from ruinlab._base.caching import cached_property
from ruinlab._base.errors import unknown
from ruinlab._base.progress import pulse
from ruinlab._discovery.registry import lookup
from ruinlab._interfaces.accuracy import NEAR_MISS, SMALL_PROBABILITY, TELLS_APART, Accuracy
from ruinlab._interfaces.draw import Draw
from ruinlab._interfaces.fields import FINITE, NON_NEGATIVE, POSITIVE, OneOrEach, is_sequence, to_vector
from ruinlab._interfaces.law import extent_of
from ruinlab._interfaces.mixture import Mixture, inner_models, map_inner, settled
from ruinlab._interfaces.paths import Place, places, steps_of, value_at, with_value
from ruinlab._interfaces.period import PeriodLoss
from ruinlab._interfaces.priced import Priced
from ruinlab._interfaces.problem import CAVEAT_NOTE
from ruinlab._interfaces.process import money_scale, pace
from ruinlab._interfaces.tails import Tail, log_likelihood, tails_of
from ruinlab._reading.folder import resolve_path
from ruinlab._reading.parameters import Scenarios
from ruinlab._reading.tables import TableOptions, read_table

__all__ = [
    "CAVEAT_NOTE",
    "EPSILON",
    "FINITE",
    "NEAR_MISS",
    "NON_NEGATIVE",
    "POSITIVE",
    "SADDLE_DISCOUNTS",
    "SAME",
    "SAMPLED_NOTE",
    "SMALL_PROBABILITY",
    "TELLS_APART",
    "TINY",
    "Accuracy",
    "Array",
    "Draw",
    "ErrorBudget",
    "Extent",
    "Mixture",
    "ModelSource",
    "OneOrEach",
    "PeriodLoss",
    "Place",
    "Posed",
    "Priced",
    "Scenarios",
    "Series",
    "TableOptions",
    "Tail",
    "absorb",
    "as_generator",
    "bisect",
    "cached_property",
    "compact",
    "damping_for",
    "diagonal",
    "extent_of",
    "half_line",
    "identity",
    "inner_models",
    "integrate",
    "integrate_beyond",
    "is_sequence",
    "join",
    "jumps",
    "labelled_positions",
    "lift",
    "limits",
    "log_likelihood",
    "lookup",
    "map_inner",
    "money_scale",
    "pace",
    "places",
    "pulse",
    "reachable",
    "read_table",
    "refine",
    "refine_along",
    "resolve_path",
    "richardson",
    "saddle_damping",
    "settle",
    "settled",
    "sobol_scores",
    "stationary_law",
    "steps_of",
    "subdivide",
    "tails_of",
    "to_vector",
    "turned",
    "unhandled",
    "unknown",
    "value_at",
    "visited",
    "with_diagonal",
    "with_value",
]
