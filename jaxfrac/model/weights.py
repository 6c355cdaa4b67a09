"""Coefficients of fractional powers of factors, their logarithms and their information."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.factors import Factor
from jaxfrac.runtime.fourier import convolve, invert, transform

Factors = tuple[Factor, ...]


class Table(NamedTuple):
    """The pieces of all factors as arrays. Angles that are not known are NaN."""

    owner: np.ndarray
    angle: np.ndarray
    stride: np.ndarray
    power: np.ndarray
    paired: np.ndarray

    def angles(self, frequencies: Any) -> Any:
        """The angles, with the unknown ones filled in."""
        unknown = np.flatnonzero(np.isnan(self.angle))
        if not len(unknown):
            return self.angle
        return jnp.asarray(np.nan_to_num(self.angle)).at[unknown].set(frequencies)


def table(factors: Factors) -> Table:
    """The pieces of these factors."""
    rows = [
        (i, np.nan if p.angle is None else p.angle, p.stride, float(p.power), p.paired)
        for i, factor in enumerate(factors)
        for p in factor.pieces
    ]
    return Table(*map(np.array, zip(*rows, strict=True)))


def _spread_out(angles: np.ndarray) -> np.ndarray:
    """Leja's order. Multiplied in ascending order, neighbouring roots would act as one root of
    high multiplicity, and the partial products of `seasonal(365)` would swamp the result."""
    x = np.cos(np.nan_to_num(angles))
    order, distance = [], -np.abs(x)
    for _ in angles:
        order.append(int(np.argmax(distance)))
        distance = distance + np.log(np.abs(x - x[order[-1]]) + 1e-300)
        distance[order[-1]] = -np.inf
    return np.array(order, int)


def _piece_weights(paired: bool, n: int, exponent: Any, angle: Any, stride: Any) -> jax.Array:
    """Binomial coefficients by products, which unlike gamma functions are smooth at integers."""
    j, offset = jnp.divmod(jnp.arange(n), stride)
    ratio = jnp.where((offset == 0) & (j > 0), (j - 1 - exponent) / jnp.maximum(j, 1), 1)
    binomial = jnp.where(offset == 0, jnp.cumprod(ratio), 0)
    if not paired:
        return jnp.where((angle > 0) & (j % 2 == 1), -binomial, binomial)
    # The series of (1 - exp(i angle) L)^exponent times its conjugate.
    parts = transform(binomial * jnp.stack([jnp.cos(angle * j), jnp.sin(angle * j)]))
    return invert(parts[0] ** 2 + parts[1] ** 2, n)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def weights(factors: Factors, n: int, d: jax.Array, frequencies: jax.Array) -> jax.Array:
    """The first n coefficients of prod_i p_i(L)^d_i."""
    pieces = table(factors)
    columns = (pieces.power * d[pieces.owner], pieces.angles(frequencies), pieces.stride)
    product = None
    for paired in (False, True):
        chosen = np.flatnonzero(pieces.paired == paired)
        chosen = chosen[_spread_out(pieces.angle[chosen])]
        make = functools.partial(_piece_weights, paired, n)
        if product is None and len(chosen):
            product, chosen = make(*(column[chosen[0]] for column in columns)), chosen[1:]
        if len(chosen):
            product, _ = jax.lax.scan(
                lambda so_far, piece, make=make: (convolve(so_far, make(*piece)), None),  # type: ignore[misc]
                product,
                tuple(column[chosen] for column in columns),
            )
    assert product is not None
    return product


def log_weights(factors: Factors, n: int, frequencies: Any = ()) -> jax.Array:
    """Row i has the first n coefficients of log p_i(L): minus the weights omega_j."""
    pieces = table(factors)
    j, offset = jnp.divmod(jnp.arange(n), pieces.stride[:, None])
    angle = pieces.angles(frequencies)[:, None]
    terms = -(pieces.power * (1 + pieces.paired))[:, None] * jnp.cos(angle * j) / jnp.maximum(j, 1)
    terms = jnp.where((offset == 0) & (j > 0), terms, 0)
    if len(terms) == len(factors):
        return terms
    return jax.ops.segment_sum(terms, pieces.owner, len(factors))


@weights.defjvp
def _weights_jvp(
    factors: Factors, n: int, primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[jax.Array, jax.Array]:
    # The filter is exp(sum_i d_i log p_i), so its derivative is itself times that of the exponent.
    value = weights(factors, n, *primals)
    _, exponent = jax.jvp(lambda d, g: d @ log_weights(factors, n, g), primals, tangents)
    return value, convolve(exponent, value)


def filtered(factors: Factors, x: jax.Array, d: Any, frequencies: Any = ()) -> jax.Array:
    """prod_i p_i(L)^d_i applied along the last axis of x."""
    d, frequencies = jnp.asarray(d, x.dtype), jnp.asarray(frequencies, x.dtype)
    return convolve(x, weights(factors, x.shape[-1], d, frequencies))


def log_gains(factors: Factors, grid: np.ndarray) -> np.ndarray:
    """Row i has log |p_i(exp(i grid))|. It is finite but meaningless at a root of p_i, and zero
    for a cycle of unknown frequency."""
    gains = np.zeros((len(factors), len(grid)))
    for owner, angle, stride, power, paired in zip(*table(factors), strict=True):
        for sign in () if np.isnan(angle) else (1, -1)[: 1 + paired]:
            modulus = np.abs(2 * np.sin((stride * grid - sign * angle) / 2))
            # Where the roots of two pieces cancel, the limit is the ratio of their slopes.
            gains[owner] += power * np.log(np.where(modulus < 1e-13 * stride, stride, modulus))
    return gains


def information(factors: Factors, frequencies: Any = ()) -> jax.Array:
    """sum_j omega_j omega_j', from sum_j cos(j x) / j^2 = pi^2/6 - pi x/2 + x^2/4 on [0, 2 pi]."""
    pieces = table(factors)
    # Two pieces meet at the common multiples of their strides, which is every `every` of piece i.
    every = np.lcm.outer(pieces.stride, pieces.stride) // pieces.stride[:, None]
    angle = pieces.angles(frequencies)[:, None] * every
    x = jnp.mod(jnp.stack([angle - angle.T, angle + angle.T]), 2 * math.pi)
    sums = (math.pi**2 / 6 - math.pi * x / 2 + x**2 / 4).mean(0) / every / every.T
    loading = (
        (pieces.owner == np.arange(len(factors))[:, None]) * pieces.power * (1 + pieces.paired)
    )
    return loading @ sums @ loading.T
