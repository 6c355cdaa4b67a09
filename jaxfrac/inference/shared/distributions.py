"""Asymptotic tail probabilities."""

import math

import jax
import jax.numpy as jnp
import numpy as np


def chi_square_tail(statistic: jax.Array, df: int) -> jax.Array:
    """P(chi-square > statistic). For whole df it is a finite sum, which compiles and runs several
    times faster than the incomplete gamma function."""
    half = jnp.maximum(statistic / 2, float(np.finfo(statistic.dtype).tiny))
    powers = np.arange(df // 2) + df % 2 / 2
    log_factorials = np.array([math.lgamma(power + 1) for power in powers])
    terms = jnp.exp(powers * jnp.log(half)[..., None] - half[..., None] - log_factorials)
    odd = jax.lax.erfc(jnp.sqrt(half)) if df % 2 else 0
    return jnp.minimum(odd + terms.sum(-1), 1)


def extremeness(statistic: jax.Array, z: jax.Array, alternative: str) -> jax.Array:
    """The quantity whose large values speak against the null."""
    return {"two-sided": statistic, "less": -z, "greater": z}[alternative]


def asymptotic_pvalue(statistic: jax.Array, z: jax.Array, df: int, alternative: str) -> jax.Array:
    """From the chi-square distribution, or the normal for one side."""
    if alternative == "two-sided":
        return chi_square_tail(statistic, df)
    return jax.lax.erfc(extremeness(statistic, z, alternative) / math.sqrt(2)) / 2
