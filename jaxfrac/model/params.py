"""Values for a model's parameters, and their checks."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfrac.data import checks
from jaxfrac.data.matching import by_name
from jaxfrac.model.densities import Density, parameters_of
from jaxfrac.model.filters.filter import check_frequencies, check_memory
from jaxfrac.model.model import Model, regressors_of
from jaxfrac.model.noise.dynamics import Dynamics, Noise, dynamics_of
from jaxfrac.runtime.batching import Batched, map_batch, rows
from jaxfrac.runtime.precision import is_traced, scope
from jaxfrac.runtime.pytrees import Array, added, record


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
            With a density it is the square of the scale.
        density: The parameters that the model's density leaves out, in the order of its `names`.
    """

    d: Array
    noise: Array = ()  # type: ignore[assignment]
    frequencies: Array = ()  # type: ignore[assignment]
    beta: Array | None = None
    sigma2: Array | None = None
    density: Array = added((), keyword_only=True)  # type: ignore[assignment]

    if TYPE_CHECKING:
        # A caller may give lists and numbers, but what the package returns holds arrays.
        def __init__(
            self,
            d: ArrayLike,
            noise: ArrayLike = (),
            frequencies: ArrayLike = (),
            beta: ArrayLike | None = None,
            sigma2: ArrayLike | None = None,
            *,
            density: ArrayLike = (),
        ) -> None: ...


def _position(noise: Dynamics, tau: Array) -> Array:
    return noise.position(tau)


def noise_position(noise: Noise, tau: ArrayLike) -> np.ndarray:
    """Return where concrete parameters lie in their range, from -1 to 1. For ARMA these are the
    partial autocorrelations of each polynomial."""
    values = np.asarray(tau, float)
    if not values.size:
        return values
    with scope():
        dynamics = Batched(dynamics_of(noise))
        return np.asarray(map_batch(_position, dynamics, rows(values), cost=noise.size))


def check_noise(noise: Noise, tau: ArrayLike) -> Array:
    """Check that noise parameters have the right length, and are within their range."""
    kind = dynamics_of(noise).description
    meaning = f"{', '.join(noise.names) or 'none'} for {kind}"
    tau = checks.vectors("noise", by_name("noise", tau, lambda: noise.names), noise.size, meaning)
    if not is_traced(tau) and not (np.abs(noise_position(noise, tau)) <= 1 + 1e-12).all():
        raise ValueError(
            f"noise is outside the range of {kind}: it must be stationary, "
            "invertible and within its bounds. Put unit roots in the filter."
        )
    return tau


def check_theta(density: Density | None, theta: ArrayLike) -> Array:
    """Check that a density's parameters have the right length, and are within their bounds."""
    ranges = parameters_of(density)
    meaning = f"{', '.join(ranges)} of {density!r}, as in Params(d, density=[...])"
    meaning = meaning if ranges else "no density with parameters is used here; leave it out"
    in_order = by_name("density", theta, lambda: tuple(ranges))
    theta = checks.vectors("density", in_order, len(ranges), meaning)
    for place, (name, (lower, _, upper)) in enumerate({} if is_traced(theta) else ranges.items()):
        if not ((lower <= theta[..., place]) & (theta[..., place] <= upper)).all():
            raise ValueError(f"The density's {name} must lie from {lower:g} to {upper:g}.")
    return theta


def check_params(
    model: Model, params: Params, exog_names: tuple[str, ...] = (), with_density: bool = True
) -> Batched:
    """Check that parameters suit the model, and broadcast every field to one batch shape."""
    if not isinstance(params, Params):
        raise ValueError(f"Parameters must be a Params, as in Params(d=0.4); got {params!r:.60}.")
    d, noise = check_memory(model.filter, params.d), check_noise(model.noise, params.noise)
    frequencies = check_frequencies(model.filter, params.frequencies)
    fields = {"d": d, "noise": noise, "frequencies": frequencies}
    density = model.density if with_density else None
    if density is not None or np.size(params.density):
        fields["density"] = check_theta(density, params.density)
    if params.beta is not None:
        names = regressors_of(model).names + exog_names
        meaning = f"one for each regressor ({', '.join(names) or 'there are none'})"
        in_order = by_name("beta", params.beta, lambda: names)
        fields["beta"] = checks.vectors("beta", in_order, len(names), meaning)
    if params.sigma2 is not None:
        fields["sigma2"] = checks.finite("sigma2", params.sigma2)[..., None]
        if not is_traced(fields["sigma2"]) and (fields["sigma2"] <= 0).any():
            raise ValueError("sigma2 is a variance; give a positive number.")
    shape = checks.common_shape(**{name: value.shape[:-1] for name, value in fields.items()})
    for name, value in fields.items():
        spread = (jnp if is_traced(value) else np).broadcast_to(value, shape + value.shape[-1:])
        fields[name] = spread[..., 0] if name == "sigma2" else spread
    return Batched(Params(**fields), shape)
