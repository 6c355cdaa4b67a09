"""Looking for a cycle in a model's residuals.

Their periodogram is the series' own divided by the model's spectrum, so without a cycle its
ordinates are independent exponentials. A fixed wave raises one of them. Memory raises its
neighbours too, by the logarithm of their distance, so a sum with those weights is tested as well.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

# A longer cycle than this share of the sample cannot be told from the long run.
_LONGEST = 1 / 5
# The weights reach over this share of the frequencies on each side.
_REACH = 1 / 8
_FINER = 8
_NULL_DRAWS = 999


class Peak(NamedTuple):
    """The p-value of the highest peak, and frequencies to start a cycle from."""

    frequencies: np.ndarray
    pvalue: float


def _weighted_sums(excess: np.ndarray) -> np.ndarray:
    """Return weighted sums, about each ordinate, of how far the ordinates exceed their mean."""
    count = excess.shape[-1]
    distance = np.abs(np.fft.fftfreq(2 * count, 1 / (2 * count)))
    weights = np.log(_REACH * count / np.maximum(distance, 0.5)).clip(0)
    return np.fft.irfft(np.fft.rfft(excess, 2 * count) * np.fft.rfft(weights))[..., :count]


@functools.lru_cache(128)
def _largest_by_chance(count: int) -> np.ndarray:
    """Return draws of the largest weighted sum of so many exponentials."""
    chance, largest = np.random.default_rng(0), []
    for rows in np.array_split(np.arange(_NULL_DRAWS), min(1 + count // 256, _NULL_DRAWS)):
        draws = chance.exponential(size=(len(rows), count))
        largest.append(_weighted_sums(draws / draws.mean(1, keepdims=True) - 1).max(1))
    return np.concatenate(largest)


def _is_free(steps: np.ndarray, taken: np.ndarray, n: int) -> np.ndarray:
    places = np.r_[-np.inf, np.sort(taken) * n / (2 * math.pi), np.inf]
    above = np.searchsorted(places, steps)
    distance = np.minimum(places[above] - steps, steps - places[above - 1])
    return np.asarray((steps >= 1 / _LONGEST) & (steps <= n / 2 - 0.5) & (distance >= 1))


def highest_peak(residuals: np.ndarray, taken: np.ndarray) -> Peak:
    """Find the highest peak that is over a Fourier step from any `taken` frequency. The two tests
    share the p-value by Bonferroni's rule."""
    n, scaled = len(residuals), residuals / np.abs(residuals).max()
    power = np.abs(np.fft.rfft(scaled, _FINER * n)) ** 2
    steps = np.arange(len(power)) / _FINER
    free = _is_free(steps, taken, n)
    tops = np.flatnonzero(free & (power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))
    ordinates, used = power[::_FINER], free[::_FINER]
    if used.sum() < 2 or not len(tops):
        return Peak(np.zeros(0), 1.0)
    ratios = ordinates / ordinates[used].mean()
    # The first term of Fisher's exact distribution, which is all that matters in its tail.
    single = used.sum() * max(1 - ratios[used].max() / used.sum(), 0) ** (used.sum() - 1)
    sums = _weighted_sums(np.where(used, ratios - 1, 0))
    beaten = (_largest_by_chance(len(sums)) >= sums[used].max()).sum()
    broad = (1 + beaten) / (1 + _NULL_DRAWS)
    best = tops[np.argsort(-np.interp(steps[tops], steps[::_FINER], sums))[:2]]
    places = np.unique(np.append(best, tops[power[tops].argmax()]))
    return Peak(2 * math.pi * steps[places] / n, float(min(2 * single, 2 * broad, 1)))
