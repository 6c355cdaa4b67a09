"""Small symmetric systems and least squares that survive collinear columns.

Plain JAX rather than LAPACK: these matrices are tiny and come in large batches, and a dependent
column must be left out instead of turning everything into NaN.
"""

from collections.abc import Sequence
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


def half_log_determinant(root: jax.Array) -> jax.Array:
    """Half the log determinant of the columns that `inverse_root` kept."""
    pivots = jnp.diag(root)
    return -jnp.log(jnp.where(pivots > 0, pivots, 1)).sum()


def orthonormal(rows: jax.Array) -> jax.Array:
    """Gram-Schmidt. A row that depends on earlier ones becomes zero."""
    return inverse_root(rows @ rows.T).T @ rows


class Regression(NamedTuple):
    """A least-squares fit. A regressor that was left out has a zero coefficient.

    `size` is the sum of squares of all the fitted terms, which sets the scale of rounding errors.
    """

    residuals: jax.Array
    beta: jax.Array
    root: jax.Array
    size: jax.Array


def regress(y: jax.Array, regressors: jax.Array) -> Regression:
    """Least squares of y on the rows of `regressors`."""
    gram = regressors @ regressors.T
    root, beta = inverse_root(gram), jnp.zeros(len(regressors), y.dtype)
    # The second pass recovers the digits that the normal equations lose.
    for _ in range(2 if len(regressors) else 0):
        step = root @ (root.T @ (regressors @ y))
        y, beta = y - step @ regressors, beta + step
    return Regression(y, beta, root, beta**2 @ jnp.diag(gram))


def regress_spectra(
    y: jax.Array, regressors: Sequence[jax.Array], weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The residuals and size of `regress`, from DFTs by Parseval's identity, for a few regressors.

    Modified Gram-Schmidt, written out: under vmap a matrix product with so few rows costs more
    to call than to compute.
    """

    def inner(a: jax.Array, b: jax.Array) -> jax.Array:
        return (a.real * b.real + a.imag * b.imag) @ weights

    def less(a: jax.Array, slope: jax.Array, b: jax.Array) -> jax.Array:
        return jax.lax.complex(a.real - slope * b.real, a.imag - slope * b.imag)

    floor, size = jnp.finfo(weights.dtype).eps ** 0.75, jnp.zeros((), weights.dtype)
    done: list[tuple[jax.Array, jax.Array]] = []
    for z in regressors:
        explained = jnp.zeros_like(size)
        for earlier, inverse in done:
            product = inner(z, earlier)
            z, explained = less(z, product * inverse, earlier), explained + product**2 * inverse
        square = inner(z, z)
        inverse = jnp.where(square > floor * (square + explained), 1 / square, 0)
        slope = inner(y, z) * inverse
        y, size = less(y, slope, z), size + slope**2 * (square + explained)
        done.append((z, inverse))
    return y, size
