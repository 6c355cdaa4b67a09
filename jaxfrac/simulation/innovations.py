"""Where shocks come from. A sampler is any function of a JAX key and a length."""

from collections.abc import Callable
from typing import Literal, TypeAlias, cast

import jax
import jax.numpy as jnp

from jaxfrac.model.densities import GARCH, Density, Normal, StudentT, is_users

Sampler = Callable[[jax.Array, int], jax.Array]
Innovations: TypeAlias = Literal["normal"] | Sampler


class _Default(str):
    """A default that can be told from the same word when a user gives it."""


#: Normal shocks, unless the model has a density.
AS_MODELLED = cast(Literal["normal"], _Default("normal"))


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
    if isinstance(innovations, Density) and innovations.size:
        raise ValueError(
            f"innovations={innovations!r} leaves out parameters. Give them, as in StudentT(5); or "
            "put it in the model, with its parameters in Params(density=)."
        )
    if isinstance(innovations, StudentT | GARCH) and not is_users(innovations):
        return innovations
    if isinstance(innovations, str) and innovations == "normal":
        return Normal()
    if not callable(innovations) or isinstance(innovations, type):
        raise ValueError(
            f"innovations={innovations!r} is not valid; use 'normal', StudentT(df), "
            "GARCH(alpha, beta), or a function of a JAX key and a length."
        )
    return OwnSampler(innovations)
