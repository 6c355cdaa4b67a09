"""Causal filters and power series by FFT. Time is the last axis, with zeros before the sample."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_AT_ONCE = 2**21


@functools.cache
def fast_length(n: int) -> int:
    """The smallest even number, at least n, with no prime factor above 5."""
    odd = [3**a * 5**b for a in range(n.bit_length()) for b in range(n.bit_length() // 2 + 1)]
    return min(m << max(1, (-(-n // m) - 1).bit_length()) for m in odd)


def transform(x: jax.Array) -> jax.Array:
    """The DFT with enough padding that products of two of them do not wrap around."""
    return jnp.fft.rfft(x, 2 * fast_length(x.shape[-1]))


def invert(product: jax.Array, n: int) -> jax.Array:
    """The first n terms of the convolution whose `transform` is given."""
    return jnp.fft.irfft(product)[..., :n]


def convolve(x: jax.Array, weights: jax.Array) -> jax.Array:
    """sum_j weights[j] x[t - j], for arguments of one length; leading axes broadcast."""
    return invert(transform(x) * transform(weights), x.shape[-1]) if x.size else x


def convolve_both_ways(x: jax.Array, weights: jax.Array) -> jax.Array:
    """sum_j weights[j] (x[t - j] + x[t + j]), for each row of x."""
    gain = 2 * transform(weights).real
    return each_row(lambda row: invert(transform(row) * gain, len(row)), x, cost=x.shape[-1])


def each_row(function: Callable[[jax.Array], jax.Array], x: jax.Array, cost: int) -> jax.Array:
    """`vmap`; but a row at a time if their FFT buffers, of `cost` values each, would be large."""
    return jax.lax.map(function, x) if len(x) * cost > _AT_ONCE else jax.vmap(function)(x)


def lag(x: jax.Array, steps: int) -> jax.Array:
    """x[t - steps]."""
    n = x.shape[-1]
    steps = min(steps, n)
    return jnp.pad(x[..., : n - steps], [(0, 0)] * (x.ndim - 1) + [(steps, 0)])


def power_series(function: Callable[[jax.Array], jax.Array], n: int) -> jax.Array:
    """The first n Taylor coefficients of a real function that is analytic in the unit disc.

    Cauchy's integral on a circle just inside the disc, in place of a recurrence of n sequential
    steps. The radius balances aliasing against rounding: both stay under about 1e-12 in float64.
    """
    points = max(4 * fast_length(n), 1024)
    log_radius = 0.8 * np.log(jnp.finfo(jnp.result_type(float)).eps).item() / points
    circle = jnp.exp(log_radius - 2j * np.pi / points * jnp.arange(points // 2 + 1))
    return jnp.fft.irfft(function(circle))[:n] * jnp.exp(-log_radius * jnp.arange(n))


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
