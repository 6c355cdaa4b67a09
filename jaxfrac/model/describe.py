"""Filters and noise estimates in words, for summaries."""

import math

import numpy as np
import pandas as pd

from jaxfrac.model.filters.factors import write_frequency
from jaxfrac.model.filters.filter import Filter, factors_of
from jaxfrac.model.filters.weights import Frequencies
from jaxfrac.model.noise.arma import ARMA, inverse_roots
from jaxfrac.model.noise.dynamics import BOUNDARY
from jaxfrac.model.noise.noise import Noise
from jaxfrac.model.params import noise_position
from jaxfrac.report.text import few, number, numbers
from jaxfrac.runtime.pytrees import Array

#: Past this modulus a root of the noise can stand in for memory.
NEAR_UNIT_ROOT = 0.9
#: The exact likelihood keeps the memory under 1/2, so that of a non-stationary series ends here.
NEAR_NONSTATIONARY = 0.47


def factor_frequencies(filter: Filter, frequencies: Frequencies = ()) -> list[np.ndarray]:
    """The frequencies of each factor's roots."""
    unknown = iter(frequencies)
    return [np.array([next(unknown)]) if f.unknown else f.roots()[0] for f in factors_of(filter)]


def factor_table(filter: Filter, frequencies: Frequencies = ()) -> pd.DataFrame:
    """A row for each factor, with the frequencies and periods of its roots."""
    roots = [
        g if len(g) <= 4 else g[[0, 1, 2, -1]] for g in factor_frequencies(filter, frequencies)
    ]
    periods = [[number(2 * math.pi / g) if g else "long run" for g in row] for row in roots]
    return pd.DataFrame(
        {
            "frequency": [few([write_frequency(g) for g in row]) for row in roots],
            "period": [few(row) for row in periods],
        },
        index=list(filter.names),
    )


def largest_roots(noise: Noise, tau: np.ndarray) -> tuple[float, float]:
    """The largest modulus among the inverse roots of the autoregressive polynomials, and among
    those of the moving averages. Seasonal ones are measured in their own power of L."""
    if not isinstance(noise, ARMA) or not np.isfinite(tau).all():
        return 0.0, 0.0
    ar, ma = (
        float(np.abs(inverse_roots(noise, tau, kinds)).max(initial=0))
        for kinds in (("ar", "sar"), ("ma", "sma"))
    )
    return ar, ma


def root_in_words(noise: Noise, tau: np.ndarray) -> str:
    """The noise's roots that are near the unit circle, or else its largest one."""
    sizes = largest_roots(noise, tau)
    if not max(sizes):
        return f"noise parameters of {numbers(tau)}"
    return " and ".join(
        f"{kind} root of modulus {min(size, 0.999):.3f}"
        for kind, size in zip(("an autoregressive", "a moving-average"), sizes, strict=True)
        if size >= min(max(sizes), NEAR_UNIT_ROOT)
    )


def on_boundary(noise: Noise, tau: Array) -> np.ndarray:
    """Whether estimates have reached the edge of their range."""
    return np.asarray((np.abs(noise_position(noise, tau)) > BOUNDARY).any(-1))


def noise_notes(noise: Noise, tau: Array, lead: str) -> list[str]:
    """A note if any estimate is on the boundary."""
    edge = on_boundary(noise, tau)
    if not edge.any():
        return []
    where = f" in {edge.sum():,} of {edge.size:,} cases" if edge.ndim else ""
    return [
        f"{lead}the noise is on the boundary of its range{where}. A root on the unit circle "
        "stands in for memory, and the usual distributions do not apply."
    ]
