"""How a kernel turns the regressors that it is given into a design matrix."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.filters.weights import Frequencies
from jaxfrac.model.regressors.design import Design, MovingWaves
from jaxfrac.model.regressors.lagged import LaggedDesign, Periodic
from jaxfrac.model.regressors.terms import Regressors
from jaxfrac.model.window import Window
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.pytrees import record, static


@record
class Layout:
    """What a kernel must know of its regressors z, besides their values.

    Attributes:
        waves: The rows of z that follow the estimated frequencies, if any do.
        periodic: If given, z leaves out the regressors that repeat, and this describes them.
        gaps: At least the number of missing values in any series.
        lagged: Whether to use a `LaggedDesign`.
    """

    waves: MovingWaves | None = None
    periodic: Periodic | None = None
    gaps: int = static(default=0)
    lagged: bool = static(default=False)

    @staticmethod
    def of(terms: Regressors) -> "Layout":
        """Return the layout of these terms and any further regressors, if there are no gaps."""
        if not terms.moving:
            return Layout()
        first = np.array(len(terms) - 2 * terms.moving, np.int32)
        return Layout(MovingWaves(first, np.ones(terms.moving)))

    def with_waves(self, z: Array, frequencies: Frequencies) -> jax.Array:
        """Return z with any moving waves at these frequencies."""
        return jnp.asarray(z) if self.waves is None else self.waves.placed_in(z, frequencies)

    def gap_positions(self, y: jax.Array) -> jax.Array:
        """Return the times at which y is NaN, padded with -1."""
        return jnp.flatnonzero(jnp.isnan(y), size=self.gaps, fill_value=-1)

    def design(self, y: jax.Array, z: jax.Array, window: Window) -> Design:
        """Return the design for a series that has NaN in its gaps."""
        positions = jnp.zeros(0, int)
        if self.gaps:
            positions, z = self.gap_positions(y), jnp.where(jnp.isnan(y), 0, z)
        if self.lagged:
            return LaggedDesign.of(z, self.periodic, positions, window, self.waves)
        if not self.gaps:
            return Design(window.clip(z), waves=self.waves)
        impulses = (positions[:, None] == jnp.arange(len(y))).astype(z.dtype)
        waves = self.waves and MovingWaves(self.waves.first + self.gaps, self.waves.in_use)
        rows = jnp.vstack([impulses, window.clip(z)])
        return Design(rows, (positions >= 0).sum(), waves, gaps=self.gaps)
