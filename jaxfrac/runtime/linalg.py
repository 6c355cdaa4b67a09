"""Small symmetric systems and least squares that survive collinear columns.

Plain JAX rather than LAPACK: these matrices are tiny and come in large batches, and a dependent
column must be left out instead of turning everything into NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp


@jax.custom_jvp
def inverse_root(matrix: jax.Array) -> jax.Array:
    """Upper-triangular W with W' A W = I, so that W W' inverts A: Gram-Schmidt on a Gram matrix.

    Column j of W is zero where column j of A depends on those before it.
    """
    size = len(matrix)
    if size == 0:
        return matrix
    floor = jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.abs(jnp.diag(matrix))
    if size == 1:
        return jnp.where(matrix > floor, jax.lax.rsqrt(matrix), 0)

    def eliminate(j: jax.Array, both: jax.Array) -> jax.Array:
        # Rows of `both` are columns of [A; W], which get the same column operations.
        pivot = both[j, j]
        scale = jnp.where(pivot > floor[j], jax.lax.rsqrt(pivot), 0)
        unit = both[j] * scale
        order = jnp.arange(size)[:, None]
        later = both - (unit[:size, None] * unit)
        return jnp.where(order > j, later, jnp.where(order == j, unit, both))

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, start)[:, size:].T


@inverse_root.defjvp
def _inverse_root_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    root = inverse_root(*primals)
    half_upper = jnp.triu(jnp.ones_like(root)) - jnp.eye(len(root), dtype=root.dtype) / 2
    return root, -root @ (root.T @ tangents[0] @ root * half_upper)


def is_full_rank(root: jax.Array) -> jax.Array:
    """Whether `inverse_root` kept every column of this block."""
    return (jnp.diag(root) > 0).all()


class Regression(NamedTuple):
    """A least-squares fit. A regressor that was left out has a zero coefficient."""

    residuals: jax.Array
    beta: jax.Array
    root: jax.Array


def regress(y: jax.Array, regressors: jax.Array) -> Regression:
    """Least squares of y on the rows of `regressors`."""
    root = inverse_root(regressors @ regressors.T)
    beta = jnp.zeros(len(regressors), y.dtype)
    # The second pass recovers the digits that the normal equations lose.
    for _ in range(2 if len(regressors) else 0):
        step = root @ (root.T @ (regressors @ y))
        y, beta = y - step @ regressors, beta + step
    return Regression(y, beta, root)
