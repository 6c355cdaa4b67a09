"""Autoregressive coefficients, partial autocorrelations and autocovariances."""

import jax
import jax.numpy as jnp

from jaxfrac.runtime.pytrees import Array

# Up to this order the recursions are written out, which compiles faster than a loop.
_WRITTEN_OUT = 3


def _reflect(ar: jax.Array, order: int | jax.Array) -> jax.Array:
    """Return the first `order` coefficients backwards, then zeros."""
    j = jnp.arange(len(ar))
    return jnp.where(j < order, ar[order - 1 - j], 0)


def from_partial(partial: jax.Array) -> jax.Array:
    """Return AR coefficients from partial autocorrelations (Durbin-Levinson)."""
    if len(partial) > _WRITTEN_OUT:
        found = jax.lax.fori_loop(
            1, len(partial), lambda k, ar: ar - ar[k] * _reflect(ar, k), partial
        )
        return jnp.asarray(found)
    ar = partial[:1]
    for k in range(1, len(partial)):
        last = partial[k : k + 1]
        ar = jnp.concatenate([ar - last * ar[::-1], last])
    return ar


def to_partial(ar: jax.Array) -> jax.Array:
    """Invert `from_partial`. All are inside (-1, 1) just when the AR is stationary."""
    if len(ar) == 1:
        return ar
    if len(ar) <= _WRITTEN_OUT:
        rest, last = ar[:-1], ar[-1:]
        return jnp.concatenate([to_partial((rest + last * rest[::-1]) / (1 - last**2)), last])

    def step_down(i: jax.Array, ar: jax.Array) -> jax.Array:
        k = len(ar) - i
        lower = (ar + ar[k] * _reflect(ar, k)) / (1 - ar[k] ** 2)
        return jnp.where(jnp.arange(len(ar)) < k, lower, ar)

    return jnp.asarray(jax.lax.fori_loop(1, len(ar), step_down, ar))


def partial_autocorrelations(autocovariances: Array) -> jax.Array:
    """Return those for the autocovariances at lags 0, 1, ..., by Schur's recursion."""

    def step(errors: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        forward, backward = errors
        partial = jnp.where(backward[0] > 0, forward[0] / backward[0], 0)
        later = jnp.roll(forward - partial * backward, -1), backward - partial * forward
        return jnp.stack(later), partial

    errors = jnp.stack([autocovariances[1:], autocovariances[:-1]])
    order = errors.shape[1]
    return jax.lax.scan(step, errors, length=order, unroll=order <= _WRITTEN_OUT)[1]


def yule_walker(autocovariances: Array) -> jax.Array:
    """Return the stationary autoregression with these autocovariances at lags 0, 1, ...."""
    if len(autocovariances) == 1:
        return jnp.zeros(0)
    return from_partial(partial_autocorrelations(autocovariances))
