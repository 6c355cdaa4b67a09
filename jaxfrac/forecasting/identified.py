"""Which predictions the data can make.

A regressor that is collinear with others in the sample is left out of the fit. That does no harm so
long as it stays collinear. But the dummy of a month that was never observed, or a regressor that
was constant and then moves, has an effect that the data say nothing about.
"""

import jax
import jax.numpy as jnp

from jaxfrac.model.sample import RawSeries
from jaxfrac.numerics.linalg import diagonal, inverse_root

# The fit leaves out a regressor that is collinear to six digits, so this allows for that much.
_TOLERANCE = 1e-4


def free_directions(raw: RawSeries, in_use: jax.Array) -> jax.Array:
    """Return a row for each change of the coefficients that changes nothing where y was observed,
    among rows of zeros. Only the regressors that are `in_use` take part."""
    y, z, window, equation = raw
    rows = window.clip(jnp.where(jnp.isnan(y), 0, z)) * in_use[:, None]
    root = inverse_root(gram := rows @ rows.T)
    left_out = (diagonal(root) == 0) & (in_use > 0)
    if (waves := equation.layout.waves) is not None:
        # These rows are zeros only because their frequencies have not been filled in.
        left_out &= ~waves.are_rows(len(z))
    return jnp.where(left_out[:, None], jnp.eye(len(z)) - gram @ root @ root.T, 0)


def _depends_on(direction: jax.Array, rows: jax.Array, past: jax.Array) -> jax.Array:
    sizes = jnp.abs(rows) + jnp.abs(jnp.nan_to_num(past)).max(1, keepdims=True)
    return jnp.abs(direction @ rows) > _TOLERANCE * (jnp.abs(direction) @ sizes)


def unknown_ahead(
    raw: RawSeries, terms: jax.Array, exog: jax.Array, direction: jax.Array
) -> jax.Array:
    """Return whether each step's forecast moves with the coefficients along this free direction.
    The other arguments are those of `prediction.ahead`."""
    start = jnp.asarray(raw.window.n).astype(int)
    future = jax.lax.dynamic_slice_in_dim(terms, start, exog.shape[-1], 1)
    return _depends_on(direction, jnp.vstack([future, exog]), raw.window.clip(raw.z))


def unknown_within(raw: RawSeries, places: jax.Array, direction: jax.Array) -> jax.Array:
    """Return whether the mean at each of these places moves along this free direction."""
    return _depends_on(direction, raw.z[:, places], raw.window.clip(raw.z))
