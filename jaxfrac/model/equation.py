"""A model as kernels see it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.filters.filter import pieces
from jaxfrac.model.filters.pieces import Pieces
from jaxfrac.model.filters.weights import Frequencies, log_weights, weights
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.noise.dynamics import Dynamics, dynamics_of
from jaxfrac.model.periodic import Periodic
from jaxfrac.model.regressors import sinusoids
from jaxfrac.model.stationary import Roots
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.fourier import Circle
from jaxfrac.runtime.pytrees import record, static


class Point(NamedTuple):
    """Parameters relative to a filtered sample. `shift` is the memory that is left in it; None
    means zero and spares the filtering."""

    shift: Array | None
    frequencies: Frequencies
    tau: Array

    @property
    def memory(self) -> Array:
        """`shift`, where it is known to be given."""
        assert self.shift is not None
        return self.shift


@record
class Equation:
    """Periods, frequencies and regressors are data here, so that models which differ only in those
    share their compiled code. The regressors themselves come with the sample.

    Attributes:
        first_wave: The row of the regressors at which the waves that follow the unknown
            frequencies begin; None if there are no such waves.
        roots: For the exact likelihood alone.
        gaps: At least the number of missing values in any series.
        waves_in_use: For each unknown frequency, zero if its wave is only padding; None if none is.
        periodic: Which regressors repeat, if a search would gain from knowing.
    """

    filter: Pieces
    noise: Dynamics
    first_wave: Array | None = None
    roots: Roots | None = None
    gaps: int = static(default=0)
    waves_in_use: Array | None = None
    periodic: Periodic | None = None

    @property
    def moving_rows(self) -> Array | int:
        """How many regressors follow the unknown frequencies."""
        if self.waves_in_use is not None:
            return 2 * self.waves_in_use.sum()
        return 0 if self.first_wave is None else 2 * len(self.filter.unknown)

    @property
    def stationary(self) -> Roots:
        """`roots`, where they are known to be given."""
        assert self.roots is not None
        return self.roots

    @property
    def lost(self) -> int:
        """The observations that a prefilter of whole differences uses up."""
        return 0 if self.roots is None else self.roots.lost

    def tuned(self, z: Array, frequencies: Frequencies, after: int = 0) -> jax.Array:
        """The regressors, with the moving waves at these frequencies. They come `after` so many
        other rows."""
        if self.first_wave is None or len(z) <= after:
            return jnp.asarray(z)
        phases = jnp.asarray(frequencies)[:, None] * jnp.arange(1.0, z.shape[-1] + 1)
        waves = sinusoids(phases)
        if self.waves_in_use is not None:
            waves *= jnp.repeat(self.waves_in_use, 2)[:, None]
        return jax.lax.dynamic_update_slice_in_dim(z, waves, self.first_wave + after, 0)

    def response(self, point: Point, n: int) -> jax.Array:
        """The series that follows a unit shock."""
        memory = weights(self.filter, n, -point.memory, point.frequencies)
        return self.noise.colour(memory, point.tau)

    def log_filter(self, point: Point, n: int) -> jax.Array:
        """The coefficients of the logarithm of the filter that turns the series into its shocks.
        Only the derivatives are of use: the logarithm of the noise's part may have any branch."""
        logarithm = jnp.zeros(n)
        if point.shift is not None:
            logarithm = jnp.asarray(point.shift) @ log_weights(self.filter, n, point.frequencies)
        if not self.noise.size:
            return logarithm
        circle = Circle(n)
        gain = self.noise.whitening_gain(circle, circle.powers(self.noise.lags), point.tau)
        return logarithm + circle.coefficients(jnp.log(gain))


def equation_of(model: Model) -> Equation:
    """The model as kernels take it."""
    regressors = regressors_of(model)
    first = np.array(len(regressors) - 2 * regressors.moving, np.int32)
    return Equation(
        pieces(model.filter), dynamics_of(model.noise), first if regressors.moving else None
    )
