"""A claim law."""

import numpy as np
from numpy.typing import NDArray

import ruinlab as rl


class Lindley(rl.SizeLaw):
    """Lindley's law, with mean (theta + 2) / (theta (theta + 1))."""

    law = "lindley"
    example = {"theta": 1.5}
    theta: rl.Positive

    def survival(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray((1 + self.theta * x / (1 + self.theta)) * np.exp(-self.theta * x))
