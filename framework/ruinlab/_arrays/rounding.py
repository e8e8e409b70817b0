"""The sizes that every allowance for rounding is stated in."""

import numpy as np

# The spacing of doubles at 1.
EPSILON = float(np.finfo(float).eps)
# Added to a divisor or an argument of a logarithm that may be 0. Its reciprocal does not overflow.
TINY = 1e-300
# Amounts, times or sums of chances that differ by this share are the same, as worked out in two ways. A choice.
SAME = 1e-12
