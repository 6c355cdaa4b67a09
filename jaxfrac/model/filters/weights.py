"""Coefficients of fractional powers of factors, their logarithms and their information."""

import functools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.filters.factors import Factors
from jaxfrac.model.filters.pieces import Pieces
from jaxfrac.numerics.fourier import convolve, invert, transform
from jaxfrac.runtime.precision import usual_settings
from jaxfrac.runtime.pytrees import Array

#: One for each cycle that lacks its own.
Frequencies: TypeAlias = Array | tuple[()]


def _piece_weights(paired: bool, n: int, piece: jax.Array) -> jax.Array:
    """Return binomial coefficients as products, which unlike gamma functions are smooth."""
    exponent, angle, stride = piece
    j, offset = _divided(n, stride.astype(np.int32))
    # With a real root the angle is 0 or pi, and pi makes the signs alternate.
    sign = 1.0 if paired else jnp.where(angle > 0, -1.0, 1.0)
    ratio = jnp.where((offset == 0) & (j > 0), sign * (j - 1 - exponent) / jnp.maximum(j, 1), 1)
    binomial = jnp.where(offset == 0, jnp.cumprod(ratio), 0)
    if not paired:
        return binomial
    # The series of (1 - exp(i angle) L)^exponent times its conjugate.
    parts = transform(binomial * jnp.stack([jnp.cos(angle * j), jnp.sin(angle * j)]))
    return invert(parts[0] ** 2 + parts[1] ** 2, n)


def _divided(n: int, stride: Array) -> tuple[jax.Array, jax.Array]:
    """Return the quotients, as floats, and the remainders of 0, ..., n - 1."""
    lags, stride = jnp.broadcast_arrays(jnp.arange(n, dtype=np.int32), stride)
    quotient = jax.lax.div(lags, stride)
    return quotient.astype(float), lags - quotient * stride


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _weights(pieces: Pieces, n: int, d: jax.Array, frequencies: jax.Array) -> jax.Array:
    columns = pieces.power * d[pieces.owner], pieces.angles(frequencies), pieces.stride
    rows = jnp.stack(columns, -1, dtype=d.dtype)
    rows = rows[pieces.order] if pieces.count > 1 else rows
    product = _piece_weights(not pieces.real, n, rows[0])
    for paired, rest in (False, rows[1 : pieces.real]), (True, rows[max(pieces.real, 1) :]):
        if len(rest):
            product, _ = jax.lax.scan(functools.partial(_multiply, paired), product, rest)
    return product


def _multiply(paired: bool, so_far: jax.Array, piece: jax.Array) -> tuple[jax.Array, None]:
    return convolve(so_far, _piece_weights(paired, len(so_far), piece)), None


@_weights.defjvp
@usual_settings()
def _weights_jvp(
    n: int,
    primals: tuple[Pieces, jax.Array, jax.Array],
    tangents: tuple[Pieces, jax.Array, jax.Array],
) -> tuple[jax.Array, jax.Array]:
    # The filter is exp(sum_i d_i log p_i), so its derivative is itself times that of the exponent.
    pieces = primals[0]
    value = _weights(pieces, n, *primals[1:])
    _, exponent = jax.jvp(lambda d, g: d @ log_weights(pieces, n, g), primals[1:], tangents[1:])
    return value, convolve(exponent, value)


def weights(pieces: Pieces, n: int, d: Array, frequencies: Frequencies = ()) -> jax.Array:
    """Return the first n coefficients of prod_i p_i(L)^d_i."""
    return _weights(pieces, n, jnp.asarray(d, float), jnp.asarray(frequencies, float))


def log_weights(pieces: Pieces, n: int, frequencies: Frequencies = ()) -> jax.Array:
    """Return the first n coefficients of log p_i(L) in row i: minus the weights omega_j."""
    j, offset = _divided(n, pieces.stride[:, None])
    angle = pieces.angles(frequencies)[:, None]
    terms = -pieces.roots[:, None] * jnp.cos(angle * j) / jnp.maximum(j, 1)
    terms = jnp.where((offset == 0) & (j > 0), terms, 0)
    if pieces.count == pieces.factors:
        return terms
    return jax.ops.segment_sum(terms, pieces.owner, pieces.factors)


def filtered(pieces: Pieces, x: Array, d: Array, frequencies: Frequencies = ()) -> jax.Array:
    """Apply prod_i p_i(L)^d_i along the last axis of x."""
    return convolve(x, weights(pieces, x.shape[-1], d, frequencies))


def log_gains(factors: Factors, grid: np.ndarray) -> np.ndarray:
    """Return log |p_i(exp(i grid))| in row i. It is finite but meaningless at a root of p_i, and
    zero for a cycle of unknown frequency."""
    gains = np.zeros((len(factors), len(grid)))
    for row, factor in zip(gains, factors, strict=True):
        for piece in factor.pieces:
            if piece.angle is None:
                continue
            for sign in (1, -1)[: 1 + piece.paired]:
                modulus = np.abs(2 * np.sin((piece.stride * grid - sign * piece.angle) / 2))
                # Where the roots of two pieces cancel, the limit is the ratio of their slopes.
                at_root = modulus < 1e-13 * piece.stride
                row += piece.power * np.log(np.where(at_root, piece.stride, modulus))
    return gains


def information(pieces: Pieces, frequencies: Frequencies = ()) -> jax.Array:
    """Return sum_j omega_j omega_j', using sum_j cos(j x) / j^2 = pi^2/6 - pi x/2 + x^2/4."""
    # Two pieces meet at the common multiples of their strides, which is every `every` of piece i.
    every = (pieces.stride // jnp.gcd(pieces.stride[:, None], pieces.stride)).astype(float)
    angle = pieces.angles(frequencies)[:, None] * every
    x = jnp.mod(jnp.stack([angle - angle.T, angle + angle.T]), 2 * math.pi)
    sums = (math.pi**2 / 6 - math.pi * x / 2 + x**2 / 4).mean(0) / every / every.T
    loading = jnp.where(pieces.owner == jnp.arange(pieces.factors)[:, None], pieces.roots, 0)
    return loading @ sums @ loading.T
