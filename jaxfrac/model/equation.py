"""A model and its parameters as kernels see them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfrac.model.filters.filter import pieces
from jaxfrac.model.filters.pieces import Pieces
from jaxfrac.model.filters.weights import Frequencies, log_weights, weights
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.noise.dynamics import Dynamics, dynamics_of
from jaxfrac.model.params import Params
from jaxfrac.model.regressors.layout import Layout
from jaxfrac.model.stationary import Roots
from jaxfrac.numerics.fourier import Circle
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.pytrees import record


class Point(NamedTuple):
    """The parameters of the filter and the noise, for a sample that may be filtered already.

    Attributes:
        shift: The memory that is left in the sample. None means zero, and spares the filtering.
        frequencies: Those of the cycles whose frequency is not part of the model.
        tau: The noise parameters.
    """

    shift: Array | None
    frequencies: Frequencies
    tau: Array

    @property
    def memory(self) -> Array:
        """The `shift`, where it is known to be given."""
        assert self.shift is not None
        return self.shift


def point_of(params: Params) -> Point:
    """Return the parameters of the filter and the noise."""
    return Point(params.d, params.frequencies, params.noise)


@record
class Equation:
    """A model as kernels take it. Periods, frequencies and regressors are data here, so that models
    which differ only in those share their compiled code.

    Attributes:
        layout: How the regressors, which come with the series, make a design matrix.
        roots: What the autocovariances need, if the series is taken as stationary. Without them it
            is taken to start from zeros.
    """

    filter: Pieces
    noise: Dynamics
    layout: Layout
    roots: Roots | None = None

    @property
    def stationary(self) -> Roots:
        """The `roots`, where they are known to be given."""
        assert self.roots is not None
        return self.roots

    @property
    def lost(self) -> int:
        """The number of observations that a prefilter of whole differences uses up."""
        return 0 if self.roots is None else self.roots.lost

    def response(self, point: Point, n: int) -> jax.Array:
        """Return the series that follows a unit shock."""
        memory = weights(self.filter, n, -point.memory, point.frequencies)
        return self.noise.colour(memory, point.tau)

    def log_filter(self, point: Point, n: int) -> jax.Array:
        """Return the coefficients of the logarithm of the filter that turns the series into its
        shocks. Only their derivatives are of use, because the logarithm may take any branch."""
        logarithm = jnp.zeros(n)
        if point.shift is not None:
            logarithm = jnp.asarray(point.shift) @ log_weights(self.filter, n, point.frequencies)
        if not self.noise.size:
            return logarithm
        circle = Circle(n)
        gain = self.noise.whitening_gain(circle, circle.powers(self.noise.lags), point.tau)
        return logarithm + circle.coefficients(jnp.log(gain))


def equation_of(model: Model) -> Equation:
    """Return the model as kernels take it, for a series without gaps."""
    return Equation(pieces(model.filter), dynamics_of(model.noise), Layout.of(regressors_of(model)))
