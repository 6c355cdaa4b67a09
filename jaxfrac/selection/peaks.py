"""Looking for a cycle in a model's residuals."""

import math
from typing import NamedTuple

import numpy as np

# A longer cycle than this share of the sample cannot be told from the long run.
_LONGEST = 1 / 5
_FINER = 8
_PLACES = 2


class Peak(NamedTuple):
    """The highest point of a periodogram, and the next highest nearby, as places to start from."""

    frequencies: np.ndarray
    pvalue: float


def highest_peak(residuals: np.ndarray, taken: np.ndarray) -> Peak:
    """Test the largest ordinate against the maximum of independent exponentials, which is what
    white noise would give. Those within a Fourier step of a `taken` frequency are left out."""
    n, scaled = len(residuals), residuals / np.abs(residuals).max()
    power = np.abs(np.fft.rfft(scaled, _FINER * n)) ** 2
    steps = np.arange(len(power)) / _FINER
    places = np.r_[-np.inf, np.sort(taken) * n / (2 * math.pi), np.inf]
    above = np.searchsorted(places, steps)
    distance = np.minimum(places[above] - steps, steps - places[above - 1])
    free = (steps >= 1 / _LONGEST) & (steps <= n / 2 - 0.5) & (distance >= 1)
    ordinates = power[free & (steps % 1 == 0)]
    if len(ordinates) < 2:
        return Peak(np.zeros(0), 1.0)
    # The first term of Fisher's exact distribution, which is all that matters in its tail.
    share = ordinates.max() / ordinates.sum()
    pvalue = min(len(ordinates) * (1 - share) ** (len(ordinates) - 1), 1)
    tops = np.flatnonzero(free & (power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))
    best = tops[np.argsort(-power[tops])[:_PLACES]]
    return Peak(2 * math.pi * steps[best] / n, float(pvalue) if len(best) else 1.0)
