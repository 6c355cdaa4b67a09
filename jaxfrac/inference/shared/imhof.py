"""Exact tail probabilities of a ratio of quadratic forms in Gaussian residuals (Imhof, 1961)."""

import math

import jax
import jax.numpy as jnp

from jaxfrac.model.window import Window

# Midpoints of t = sinh(s). The integrand is even and analytic, so the rule converges geometrically.
_STEP = 0.0125
_NODES = 1280
# Past this many units from its mean a form's tail is under FLOOR, and the rule would alias.
_FAR = 70.0
FLOOR = 1e-11


def _log_determinant(matrix: jax.Array) -> jax.Array:
    """Return a branch that is continuous in t, since every pivot is in the right half-plane."""

    def eliminate(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        return rest - jnp.outer(rest[:, j], rest[j]) / rest[j, j], jnp.log(rest[j, j])

    if not len(matrix):
        return jnp.zeros((), matrix.dtype)
    return jax.lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1].sum()


def probability_positive(weights: jax.Array, basis: jax.Array, window: Window) -> jax.Array:
    """Return P(weights @ periodogram > 0) for white noise with the orthonormal rows of `basis`
    projected out; zero rows are ignored.

    The form is diagonal in the Fourier basis and the projection has low rank, so its
    characteristic function needs a determinant of that rank and no n-by-n eigenproblem.
    """
    counts = jnp.asarray(window.counts).at[0].set(1)
    eigenvalues = weights / jnp.maximum(counts, 1)
    eigenvalues /= jnp.sqrt(counts @ eigenvalues**2)
    dft = window.dft(basis) * jnp.sqrt(counts / window.n)
    parts = jnp.concatenate([dft.real, dft.imag], -1)
    unused = jnp.diag(~basis.any(1))

    def integrand(s: jax.Array) -> jax.Array:
        diagonal = 1 - 1j * jnp.sinh(s) * eigenvalues
        projected = parts / jnp.tile(diagonal, 2) @ parts.T + unused
        log_determinant = counts @ jnp.log(diagonal) + _log_determinant(projected)
        return jnp.exp(-log_determinant / 2).imag / jnp.tanh(s)

    width = 16 if basis.size + len(weights) < 2**14 else 1
    integral = (
        jax.lax.map(integrand, (jnp.arange(_NODES) + 0.5) * _STEP, batch_size=width).sum() * _STEP
    )
    mean = counts @ eigenvalues
    return jnp.where(jnp.abs(mean) > _FAR, mean > 0, jnp.clip(0.5 + integral / math.pi, 0, 1))
