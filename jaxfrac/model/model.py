"""A model and its parameters."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.arma import ARMA
from jaxfrac.model.filters import Filter
from jaxfrac.model.noise import Noise
from jaxfrac.model.notation import MAX_DEGREE
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.precision import is_traced, scope
from jaxfrac.runtime.pytrees import Bound, record

_TRENDS = {"n": (), "c": ("const",), "ct": ("const", "trend")}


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
    """

    filter: Filter
    noise: Noise
    trend: str
    seasons: int | None

    def __init__(
        self,
        filter: Filter | str,
        noise: Noise | None = None,
        trend: str = "c",
        seasons: int | None = None,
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
        object.__setattr__(self, "trend", checks.choice("trend", trend, tuple(_TRENDS)))
        object.__setattr__(self, "seasons", seasons)

    def __str__(self) -> str:
        names = self.filter.names
        powers = [f"({name})^d{i + 1 if len(names) > 1 else ''}" for i, name in enumerate(names)]
        memory = " ".join(powers if len(powers) < 8 else [*powers[:2], "...", powers[-1]])
        return ", ".join([memory, self.noise._describe(), describe_terms(self.trend, self.seasons)])

    @property
    def _terms(self) -> tuple[str, ...]:
        return term_names(self.trend, self.seasons)

    def _regressors(self, exog: jax.Array) -> jax.Array:
        """A row for each deterministic term, then the rows of `exog`."""
        return jnp.concatenate([deterministic(self.trend, self.seasons, exog.shape[-1]), exog])


def _dummies(trend: str, seasons: int | None) -> range:
    return range(trend != "n", seasons or 0)


def term_names(trend: str, seasons: int | None) -> tuple[str, ...]:
    """The names of the rows of `deterministic`."""
    checks.choice("trend", trend, tuple(_TRENDS))
    return (*_TRENDS[trend], *(f"season{i + 1}" for i in _dummies(trend, seasons)))


def describe_terms(trend: str, seasons: int | None) -> str:
    """The deterministic terms in words."""
    words = ["constant", "trend"][: len(_TRENDS[trend])]
    words += [f"dummies for {seasons} seasons"] * bool(seasons)
    return ", ".join(words) or "no deterministic terms"


def deterministic(trend: str, seasons: int | None, n: int) -> jax.Array:
    """Rows for the constant, the trend and the seasonal dummies."""
    time = jnp.arange(n)
    polynomial = jnp.stack([jnp.ones(n), time + 1.0])[: len(_TRENDS[trend])]
    dummies = time % (seasons or 1) == np.array(_dummies(trend, seasons), int)[:, None]
    return jnp.concatenate([polynomial, dummies.astype(float)])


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
        beta: Coefficients of the constant, trend, dummies and `exog`, in that order. None means
            concentrated out of a likelihood, and zero in a simulation.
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
        names = model._terms + exog_names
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
