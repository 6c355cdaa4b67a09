"""Causal filters and power series by FFT. Time is the last axis, with zeros before the sample."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.runtime.arrays import Array, epsilon

_AT_ONCE = 2**21


@functools.cache
def fast_length(n: int) -> int:
    """The smallest even number, at least n, with no prime factor above 5."""
    odd = [3**a * 5**b for a in range(n.bit_length()) for b in range(n.bit_length() // 2 + 1)]
    return int(min(m << max(1, (-(-n // m) - 1).bit_length()) for m in odd))


def _padded_rfft(x: Array, size: int) -> jax.Array:
    """As `jnp.fft.rfft`, with less to trace."""
    x = jnp.asarray(x)
    widths = [(0, 0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1], 0)]
    return jnp.asarray(jax.lax.fft(jax.lax.pad(x, np.zeros((), x.dtype), widths), "rfft", (size,)))


def _irfft(values: Array, n: int) -> jax.Array:
    """The first n terms of the inverse of a real transform of even length."""
    whole = jax.lax.fft(values, "irfft", (2 * values.shape[-1] - 2,))
    return jax.lax.slice_in_dim(whole, 0, n, axis=-1)


def transform(x: Array) -> jax.Array:
    """The DFT with enough padding that products of two of them do not wrap around."""
    return _padded_rfft(x, 2 * fast_length(x.shape[-1]))


def invert(product: Array, n: int) -> jax.Array:
    """The first n terms of the convolution whose `transform` is given."""
    return _irfft(product, n)


def convolve(x: Array, weights: Array) -> jax.Array:
    """sum_j weights[j] x[t - j], for arguments of one length; leading axes broadcast."""
    return invert(transform(x) * transform(weights), x.shape[-1]) if x.size else jnp.asarray(x)


def convolve_both_ways(x: jax.Array, weights: jax.Array) -> jax.Array:
    """sum_j weights[j] (x[t - j] + x[t + j]), for each row of x."""
    gain = 2 * transform(weights).real
    return each_row(lambda row: invert(transform(row) * gain, len(row)), x, cost=x.shape[-1])


def each_row(function: Callable[[jax.Array], jax.Array], x: Array, cost: int) -> jax.Array:
    """`vmap`; but a row at a time if their FFT buffers, of `cost` values each, would be large."""
    if len(x) * cost <= _AT_ONCE:
        return jax.vmap(function)(jnp.asarray(x))
    return jnp.asarray(jax.lax.map(function, x))


def lag(x: Array, steps: int) -> jax.Array:
    """x[t - steps]."""
    n = x.shape[-1]
    steps = min(steps, n)
    return jnp.pad(x[..., : n - steps], [(0, 0)] * (x.ndim - 1) + [(steps, 0)])


class Circle:
    """Power series of n terms as their values on a circle just inside the unit disc.

    There a product, a ratio or an exponential of series is elementwise, and Cauchy's integral
    gives the coefficients back without a recurrence of n sequential steps. The radius balances
    aliasing against rounding: both stay under about 1e-12 in float64.
    """

    def __init__(self, n: int) -> None:
        self.n, self.size = n, max(4 * fast_length(n), 256)
        self.log_radius = 0.8 * math.log(epsilon()) / self.size

    def powers(self, lags: np.ndarray) -> jax.Array:
        """z^lag at each point, a row for each lag."""
        turns = jnp.arange(self.size // 2 + 1.0) * (lags[:, None] % self.size)
        angle = jax.lax.rem(turns, float(self.size)) * (-2 * math.pi / self.size)
        modulus = np.exp(self.log_radius * lags[:, None])
        return jax.lax.complex(jnp.cos(angle) * modulus, jnp.sin(angle) * modulus)

    def values(self, coefficients: Array) -> jax.Array:
        return _padded_rfft(coefficients * self._damping(1), self.size)

    def coefficients(self, values: jax.Array) -> jax.Array:
        return _irfft(values, self.n) * self._damping(-1)

    def _damping(self, sign: int) -> jax.Array:
        return jnp.exp(sign * self.log_radius * jnp.arange(self.n))


class Folded(NamedTuple):
    """A series of even length n modulo z^n - 1 and modulo z^n + 1, each by its own DFT.

    The first n terms of a convolution are the mean of the cyclic and the negacyclic one. The
    cyclic half is already a DFT of length n, so the DFT of a filtered series takes two short FFTs
    where filtering and then transforming would take the equal of three.
    """

    cyclic: jax.Array
    negacyclic: jax.Array


def _twist(n: int) -> np.ndarray:
    return np.exp(-1j * np.pi * np.arange(n // 2) / n)


def fold(x: jax.Array) -> Folded:
    """Prepare x for `dft_of_convolution`. Each of the two brings a root of the mean's one half."""
    x = x * 0.5**0.5
    low, high = jnp.split(x, 2, -1)
    return Folded(jnp.fft.rfft(x), jnp.fft.fft(jax.lax.complex(low, -high) * _twist(x.shape[-1])))


def dft_of_convolution(a: Folded, b: Folded) -> jax.Array:
    """`rfft(convolve(a, b))`."""
    packed = jnp.fft.ifft(a.negacyclic * b.negacyclic)
    packed *= _twist(2 * packed.shape[-1]).conj()
    return a.cyclic * b.cyclic + jnp.fft.rfft(jnp.concatenate([packed.real, -packed.imag], -1))


class Spectra(NamedTuple):
    """A series made ready for many convolutions. The compiler drops the form that is not used."""

    padded: jax.Array
    folded: Folded | None

    def convolve(self, other: "Spectra", n: int) -> tuple[jax.Array, jax.Array | None]:
        """The convolution; and its DFT, if n is a length at which that comes more cheaply."""
        dft = self.folded and other.folded and dft_of_convolution(self.folded, other.folded)
        return invert(self.padded * other.padded, n), dft


def spectra(x: jax.Array) -> Spectra:
    """Transform x in both ways."""
    return Spectra(transform(x), fold(x) if fast_length(x.shape[-1]) == x.shape[-1] else None)
