"""A model and its parameters."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfrac.model.arma import ARMA
from jaxfrac.model.filters import Filter, poles
from jaxfrac.model.noise import Noise
from jaxfrac.model.notation import MAX_DEGREE
from jaxfrac.model.regressors import TRENDS, Regressors, check_waves, periods_of
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.precision import is_traced, scope
from jaxfrac.runtime.pytrees import Bound, added, record


@dataclass(frozen=True, init=False)
class Model:
    r"""The model $y_t = \beta' z_t + x_t$, $\prod_i p_i(L)^{d_i} x_t = u_t$, with $x_t = 0$ for
    $t \le 0$.

    Args:
        filter: A `Filter` or its text.
        noise: The short-memory model of $u_t$; white noise by default.
        trend: `"n"` for no term, `"c"` for a constant, `"ct"` for a constant and t = 1, ..., n.
        seasons: The number of seasons, for seasonal dummies. Season 1 is that of the first
            observation, and has no dummy when there is a constant.
        waves: Periods, in observations, at each of which to fit $\cos(2\pi t/p)$ and
            $\sin(2\pi t/p)$; period 2 has the cosine alone. `"poles"` puts a wave at each of the
            filter's cycles that the dummies do not cover, estimated ones too.
    """

    filter: Filter
    noise: Noise
    trend: str
    seasons: int | None
    waves: tuple[float, ...] | str = added(())

    def __init__(
        self,
        filter: Filter | str,
        noise: Noise | None = None,
        trend: str = "c",
        seasons: int | None = None,
        *,
        waves: Sequence[float] | float | str | None = None,
    ) -> None:
        noise = ARMA() if noise is None else noise
        if not isinstance(noise, Noise) or not isinstance(noise, Hashable):
            raise ValueError(
                "noise must be ARMA(p, q), Bloomfield(q), or an instance of a hashable subclass of "
                f"Noise such as a frozen dataclass; got {noise!r:.60}."
            )
        checks.whole("The noise's size, its number of parameters,", getattr(noise, "size", None))
        if noise.bounds is not None:
            bounds = checks.finite("The noise's bounds", noise.bounds)
            if bounds.shape != (noise.size, 2) or (np.diff(bounds) <= 0).any():
                raise ValueError(
                    "The noise's bounds must be a (lower, upper) pair for each parameter."
                )
        if seasons is not None:
            seasons = checks.whole("seasons", seasons, 2, MAX_DEGREE)
        object.__setattr__(self, "filter", Filter(filter))
        object.__setattr__(self, "noise", noise)
        object.__setattr__(self, "trend", checks.choice("trend", trend, TRENDS))
        object.__setattr__(self, "seasons", seasons)
        object.__setattr__(self, "waves", check_waves(waves))

    def __str__(self) -> str:
        names = self.filter.names
        powers = [f"({name})^d{i + 1 if len(names) > 1 else ''}" for i, name in enumerate(names)]
        memory = " ".join(powers if len(powers) < 8 else [*powers[:2], "...", powers[-1]])
        return ", ".join([memory, self.noise._describe(), str(regressors_of(self))])


@functools.lru_cache(256)
def regressors_of(model: Model) -> Regressors:
    """The model's deterministic terms."""
    plain = Regressors(model.trend, model.seasons)
    if not isinstance(model.waves, str):
        return replace(plain, periods=model.waves)
    cycles = poles(model.filter)
    cycles = cycles[(cycles > 0) & ~plain.covers(cycles)]
    return replace(plain, periods=periods_of(cycles), moving=len(model.filter._unknown))


def as_model(model: Model | Filter | str) -> Model:
    """A model, or a filter with white noise and a constant."""
    return model if isinstance(model, Model) else Model(model)


@record
class Params:
    """Values for the parameters of a `Model`. Leading axes of the fields broadcast as a batch.

    Attributes:
        d: A memory parameter for each factor.
        noise: The noise parameters; for ARMA, ar, ma, seasonal ar and seasonal ma in one vector.
        frequencies: The frequency of each `cycle()` that was left without one.
        beta: Coefficients of the constant, trend, dummies, waves and `exog`, in that order. None
            means concentrated out of a likelihood, and zero in a simulation.
        sigma2: The innovation variance. None means concentrated out, and one in a simulation.
    """

    d: Any
    noise: Any = ()
    frequencies: Any = ()
    beta: Any = None
    sigma2: Any = None


def noise_position(noise: Noise, tau: Any) -> np.ndarray:
    """Where concrete parameters lie in their range, from -1 to 1. For ARMA these are the partial
    autocorrelations of each polynomial."""
    tau = np.asarray(tau, float)
    if not tau.size:
        return tau
    with scope():
        return map_batch(Bound(type(noise)._position, noise), rows(tau), cost=noise.size)


def check_noise(noise: Noise, tau: Any) -> Any:
    """Noise parameters of the right length, within their range."""
    meaning = f"{', '.join(noise.names) or 'none'} for {noise._describe()}"
    tau = checks.vectors("noise", tau, noise.size, meaning)
    if not is_traced(tau) and not (np.abs(noise_position(noise, tau)) <= 1 + 1e-12).all():
        raise ValueError(
            f"noise is outside the range of {noise._describe()}: it must be stationary, "
            "invertible and within its bounds. Put unit roots in the filter."
        )
    return tau


def check_params(model: Model, params: Any, exog_names: tuple[str, ...] = ()) -> Batched:
    """Parameters that suit the model, every field broadcast to one batch shape."""
    if not isinstance(params, Params):
        raise ValueError(f"Parameters must be a Params, as in Params(d=0.4); got {params!r:.60}.")
    fields = {
        "d": model.filter._memory(params.d),
        "noise": check_noise(model.noise, params.noise),
        "frequencies": model.filter._frequencies(params.frequencies),
    }
    if params.beta is not None:
        names = regressors_of(model).names + exog_names
        meaning = f"one for each regressor ({', '.join(names) or 'there are none'})"
        fields["beta"] = checks.vectors("beta", params.beta, len(names), meaning)
    if params.sigma2 is not None:
        fields["sigma2"] = checks.finite("sigma2", params.sigma2)[..., None]
        if not is_traced(fields["sigma2"]) and (fields["sigma2"] <= 0).any():
            raise ValueError("sigma2 is a variance; give a positive number.")
    shape = checks.common_shape(**{name: value.shape[:-1] for name, value in fields.items()})
    for name, value in fields.items():
        spread = (jnp if is_traced(value) else np).broadcast_to(value, shape + value.shape[-1:])
        fields[name] = spread[..., 0] if name == "sigma2" else spread
    return Batched(Params(**fields), shape)
