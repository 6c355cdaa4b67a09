"""What decides whether a method can be trusted on a sample."""

import math
from typing import NamedTuple

import numpy as np

from jaxfrac.model.filters.filter import memory_at_poles, poles
from jaxfrac.model.model import Model
from jaxfrac.runtime.arrays import Array

# From this memory at frequency zero a constant is filtered down to its first few observations.
_CONSTANT_VANISHES = 0.9
_WITH_NOISE = 1.3


class Case(NamedTuple):
    """A model, the length of the shortest series, how many regressors it has with `exog`, and the
    memory: a null or an estimate, or a batch of them."""

    model: Model
    n: int
    regressors: int
    d: Array

    @property
    def regressor_bias(self) -> float:
        """How far estimating the regressors moves a score, roughly in its standard deviations.
        Each takes out one Fourier frequency at a pole, where the score's weight is about log n.
        Estimated noise leaves the score less variance, so the same shift counts for more."""
        filter = self.model.filter
        memory = memory_at_poles(filter, np.nan_to_num(self.d, nan=1).reshape(-1, len(filter)))
        long_run = memory[:, poles(filter) == 0].sum(1)
        harmless = self.model.trend != "n" and (long_run >= _CONSTANT_VANISHES).all()
        shift = (self.regressors - int(harmless)) * math.log(self.n) / math.sqrt(self.n)
        return shift * (_WITH_NOISE if self.model.noise.size else 1)
