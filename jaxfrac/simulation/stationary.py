"""Exact draws from the stationary process."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.model import Model
from jaxfrac.model.moments import autocovariances_of
from jaxfrac.numerics.fourier import fast_length
from jaxfrac.numerics.toeplitz import coloured
from jaxfrac.runtime.batching import Batched
from jaxfrac.runtime.precision import is_traced
from jaxfrac.runtime.pytrees import Array, epsilon, record


def shocks_needed(n: int) -> int:
    """Return the order of the circulant matrix in which the covariance matrix of n is embedded."""
    return 2 * fast_length(n)


@record
class Embedding:
    """A covariance matrix as the corner of a circulant one, whose square root an FFT applies. For
    cycles the circulant may have negative eigenvalues, and the Cholesky factor serves instead."""

    #: The roots of the eigenvalues.
    gains: Array
    #: Whether none is negative.
    works: Array
    #: For the Cholesky factor; None if no cell needs it.
    autocovariances: Array | None

    def series(self, shocks: jax.Array, n: int) -> jax.Array:
        circulant = jnp.fft.irfft(self.gains * jnp.fft.rfft(shocks))[:n]
        if self.autocovariances is None:
            return circulant
        slow = coloured(jnp.asarray(self.autocovariances), shocks[:n])
        return jnp.where(self.works, circulant, slow)


def embedding(model: Model, cells: Batched, n: int) -> Batched:
    """Return the embedding of each cell."""
    remedy = "Leave out stationary=True, or draw the differences and add them up"
    values = autocovariances_of(model, cells, fast_length(n) + 1, remedy)
    xp = jnp if is_traced(values) else np
    eigenvalues = xp.fft.hfft(values)[..., : values.shape[-1]]
    works = eigenvalues.min(-1) >= -100 * epsilon(values) * eigenvalues.max(-1)
    spare = None if xp is np and works.all() else values[..., :n]
    positive = eigenvalues > 0
    gains = xp.sqrt(xp.where(positive, eigenvalues, 1)) * positive
    return Batched(Embedding(gains, works, spare), cells.shape)
