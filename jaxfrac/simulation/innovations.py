"""Shocks with mean zero and variance one. A sampler is any function of a JAX key and a length."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp

Sampler = Callable[[jax.Array, int], jax.Array]
Innovations: TypeAlias = Literal["normal"] | Sampler

_GARCH_WARM_UP = 256


@dataclass(frozen=True)
class Normal:
    def __call__(self, key: jax.Array, n: int) -> jax.Array:
        return jax.random.normal(key, (n,))


@dataclass(frozen=True)
class StudentT:
    """Student's t shocks with `df` degrees of freedom, scaled to variance one."""

    df: float

    def __post_init__(self) -> None:
        if not isinstance(self.df, numbers.Real) or not 2 < self.df < math.inf:
            raise ValueError(f"df must be finite and above 2, for a variance; got {self.df!r}.")

    def __call__(self, key: jax.Array, n: int) -> jax.Array:
        # Bailey's polar formula: no rejection loop, so every lane of a vmap does the same work.
        u, v = jax.random.uniform(key, (2, n))
        radius = jnp.sqrt((self.df - 2) * jnp.expm1(-2 / self.df * jnp.log1p(-u)))
        return radius * jnp.cos(2 * math.pi * v)


@dataclass(frozen=True)
class GARCH:
    """Gaussian GARCH(1, 1) shocks with variance one.

    The conditional variance is `h[t] = 1 - alpha - beta + alpha e[t-1]^2 + beta h[t-1]`. It starts
    at one, 256 steps before the sample.
    """

    alpha: float
    beta: float

    def __post_init__(self) -> None:
        real = isinstance(self.alpha, numbers.Real) and isinstance(self.beta, numbers.Real)
        if not (real and self.alpha >= 0 and self.beta >= 0 and self.alpha + self.beta < 1):
            raise ValueError(
                "GARCH needs alpha >= 0, beta >= 0 and alpha + beta < 1, as in GARCH(0.1, 0.85); "
                f"got {self.alpha!r} and {self.beta!r}."
            )

    def __call__(self, key: jax.Array, n: int) -> jax.Array:
        z = jax.random.normal(key, (_GARCH_WARM_UP + n,))
        slopes = self.alpha * z[:-1] ** 2 + self.beta
        steps = slopes, jnp.full_like(slopes, 1 - self.alpha - self.beta)
        # h is an affine function of its last value, and affine maps compose in parallel.
        gain, offset = jax.lax.associative_scan(
            lambda a, b: (a[0] * b[0], a[1] * b[0] + b[1]), steps
        )
        return (z[1:] * jnp.sqrt(gain + offset))[-n:]


class OwnSampler:
    """A user's sampler. Code that calls it is compiled for one request, and not kept."""

    def __init__(self, function: Sampler) -> None:
        self.function = function

    def __call__(self, key: jax.Array, n: int) -> jax.Array:
        shocks = jnp.asarray(self.function(key, n))
        if shocks.shape != (n,) or jnp.iscomplexobj(shocks):
            raise ValueError(
                f"innovations(key, n) must return n real numbers, but for n = {n} it returned "
                f"{shocks.dtype} of shape {shocks.shape}."
            )
        return shocks.astype(float)


def as_sampler(innovations: Innovations) -> Sampler:
    """Check the `innovations` argument."""
    if isinstance(innovations, StudentT | GARCH):
        return innovations
    if isinstance(innovations, str) and innovations == "normal":
        return Normal()
    if not callable(innovations) or isinstance(innovations, type):
        raise ValueError(
            f"innovations={innovations!r} is not valid; use 'normal', StudentT(df), "
            "GARCH(alpha, beta), or a function of a JAX key and a length."
        )
    return OwnSampler(innovations)
