"""Least squares on many dummies or waves, without filtering each.

Terms that repeat every p observations are combinations of p dummies, and those are the lags of one
comb. Filters commute with lags, so one filtered comb gives them all. Their Gram matrix is its
autocovariances, less what the lags push past the end of the sample.
"""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.regressors import Regressors
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.fourier import convolve, each_row, invert, transform
from jaxfrac.runtime.linalg import Regression, diagonal, inverse_root
from jaxfrac.runtime.pytrees import record, static

# With fewer repeating terms it is as quick to filter each.
_FEWEST = 16


@record
class Periodic:
    """Which regressors repeat, and how.

    Attributes:
        patterns: A row for each regressor, with one period of it; zero if it does not repeat.
        others: The regressors that do not.
    """

    patterns: Array
    others: tuple[int, ...] = static()

    def loose_rows(self, gaps: int) -> np.ndarray:
        """The rows of a sample's regressors that must be filtered one by one."""
        return np.concatenate([np.arange(gaps), gaps + np.array(self.others, int)])

    def comb(self, n: int) -> jax.Array:
        """The first season's dummy."""
        return (jnp.arange(n) % self.patterns.shape[-1] == 0).astype(float)

    def mixing(self, gaps: int) -> jax.Array:
        """A sample's regressors as combinations of its loose rows and the comb's lags. They are
        not zero at the gaps, as the sample's are; beside the impulses that changes no residual."""
        loose, count = self.loose_rows(gaps), gaps + len(self.patterns)
        own = jnp.arange(count)[:, None] == loose
        return jnp.hstack([own.astype(float), jnp.pad(self.patterns, ((gaps, 0), (0, 0)))])


def periodic_part(terms: Regressors, regressors: int, n: int) -> Periodic | None:
    """The terms that share a whole period, among so many regressors; None if little is gained."""
    own = terms.own_periods
    period = 1
    for each in sorted(set(own[np.isfinite(own)]), key=lambda each: each != terms.seasons):
        ratio = Fraction(each).limit_denominator(1000)
        longer = math.lcm(period, ratio.numerator)
        # The algebra is cubic in the period, and the last one must lie inside the sample.
        if math.isclose(ratio, each, rel_tol=1e-15) and 3 * longer <= n and longer**2 <= 50 * n:
            period = longer
    turns = period / own
    repeats = np.zeros(regressors, bool)
    repeats[: len(own)] = (turns > 0) & np.isclose(turns, turns.round(), 1e-14, 0)
    if repeats.sum() < max(_FEWEST, period / 8):
        return None
    rows = replace(terms, placement=None).rows(period)
    patterns = np.where(repeats[:, None], np.pad(rows, ((0, regressors - len(own)), (0, 0))), 0)
    return Periodic(patterns, tuple(np.flatnonzero(~repeats).tolist()))


class Combed(NamedTuple):
    """Regressors that are `mixing` times the loose rows and the lags of the comb."""

    loose: jax.Array
    comb: jax.Array
    mixing: jax.Array
    window: Window

    @property
    def _period(self) -> int:
        return self.mixing.shape[1] - len(self.loose)

    def _with_lags(self, rows: jax.Array) -> jax.Array:
        """Each row's inner product with each lag of the comb."""
        backwards = transform(self.comb).conj()
        return each_row(
            lambda row: invert(transform(row) * backwards, self._period), rows, len(self.comb)
        )

    def _gram(self, lagged: jax.Array) -> jax.Array:
        """From `_with_lags` of the loose rows and the comb."""
        period, cross = self._period, lagged[:-1]
        end = jax.lax.dynamic_slice_in_dim(self.comb, self.window.n.astype(int) - period, period)
        apart = jnp.arange(period) - jnp.arange(period)[:, None]
        lost = jnp.where(apart > 0, end[-apart], 0)
        among = lagged[-1][jnp.abs(apart)] - lost.T @ lost
        whole = jnp.block([[self.loose @ self.loose.T, cross], [cross.T, among]])
        return self.mixing @ whole @ self.mixing.T

    def gram(self) -> jax.Array:
        return self._gram(self._with_lags(jnp.vstack([self.loose, self.comb])))

    def regression(self, y: jax.Array) -> Regression:
        """As `regress`. It takes one pass, since the sum of squares is insensitive to the digits
        that the normal equations lose."""
        lagged, count = self._with_lags(jnp.vstack([y, self.loose, self.comb])), len(self.loose)
        gram = self._gram(lagged[1:])
        root = inverse_root(gram)
        beta = root @ (self.mixing @ jnp.concatenate([self.loose @ y, lagged[0]]) @ root)
        parts = beta @ self.mixing
        repeating = convolve(self.comb, jnp.pad(parts[count:], (0, len(y) - self._period)))
        e = y - parts[:count] @ self.loose - self.window.clip(repeating)
        return Regression(e, beta, root, beta**2 @ diagonal(gram), e @ e)
