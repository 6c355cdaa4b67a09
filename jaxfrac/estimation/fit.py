"""Maximum likelihood estimation."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.estimation.covariance import uncertainty
from jaxfrac.estimation.optimise import Solution
from jaxfrac.estimation.result import Fit, FitSetting
from jaxfrac.estimation.search import search
from jaxfrac.estimation.space import Space
from jaxfrac.likelihood.base import Likelihood, Point
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.functions import check_prefilter
from jaxfrac.likelihood.restricted import choose_restricted, time_domain
from jaxfrac.likelihood.whittle import whittle
from jaxfrac.model.describe import BOUNDARY
from jaxfrac.model.model import Model, Params, as_model, check_noise, check_params
from jaxfrac.model.sample import prepare, unfiltered
from jaxfrac.model.window import Window, shortest_sample
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import Batched, map_batch
from jaxfrac.runtime.precision import is_traced, precise
from jaxfrac.runtime.series import too_short
from jaxfrac.runtime.status import Status, first_failure, raise_if_failed


@dataclass(frozen=True)
class _Estimator:
    space: Space
    likelihood: str
    restricted: bool
    optimizer: Any
    max_steps: int

    def maximise(
        self,
        space: Space,
        likelihood: Likelihood,
        origin: Point,
        start: Point | None,
        taken_out: jax.Array,
        size: int,
    ) -> tuple[Point, Solution]:
        """The best point and all the peaks, from `start` or else from a global search."""
        options: dict[str, Any] = {"optimizer": self.optimizer, "max_steps": self.max_steps}
        if start is None and space.size:
            peaks = search(space, likelihood, origin, taken_out, size, **options)
        else:
            found = space.climb(
                likelihood, origin, space.coordinates(origin, start or origin), **options
            )
            peaks = jax.tree.map(lambda field: field[None], found)
        return space.attach(likelihood, origin, peaks.x[0]), peaks

    def __call__(
        self,
        y: jax.Array,
        exog: jax.Array,
        window: Window,
        origin: Point,
        start: Point | None,
        prefilter: Any,
    ) -> dict[str, Any]:
        space, model = self.space, self.space.model
        sample = unfiltered(model, y, exog, window)
        conditional = Conditional(sample, model)
        fitted: Likelihood = time_domain(sample, model, self.restricted)
        spectral = self.likelihood == "whittle"
        point, taken_out, converged = origin, sample.d, jnp.array(True)
        if prefilter is None or space.cycles:
            point, peaks = self.maximise(space, fitted, origin, start, sample.d, len(y))
            point, converged = _folded(point), peaks.converged[0]
        if spectral:
            # Whittle's likelihood jumps as a pole crosses the grid, so the frequencies stay put.
            space, taken_out = (
                replace(space, cycles=False),
                point.shift if prefilter is None else prefilter,
            )
            tuned = sample.tuned(model, point.frequencies)
            x = tuned.filtered(model, taken_out, point.frequencies).regression().residuals
            fitted = whittle(model, window, window.periodogram(x), point.frequencies)
            origin = Point(origin.shift - taken_out, point.frequencies, origin.tau)
            start = point if prefilter is None else start
            start = start and start._replace(shift=start.shift - taken_out)
            point, peaks = self.maximise(space, fitted, origin, start, taken_out, len(y))
            converged &= peaks.converged[0]
        relative = point
        point = point._replace(shift=point.shift + taken_out)
        regression = conditional.regression(point)
        if spectral:
            sigma2 = 2 * math.pi * fitted.level(relative)  # type: ignore[attr-defined]
            loglik = -fitted.count * (fitted.loss(relative) + jnp.log(sample.scale) + 0.5)
        else:
            squares = regression.residuals @ regression.residuals
            sigma2 = squares / fitted.count
            spread = jnp.log(2 * math.pi * squares / window.n) / 2 + jnp.log(sample.scale)
            loglik = -window.n * (spread + 0.5)
        errors = uncertainty(space, conditional, fitted, point, taken_out, regression.beta, sigma2)
        degenerate = sample.is_fitted_by(sample.regression())
        status = first_failure(
            (degenerate, Status.DEGENERATE),
            (~jnp.isfinite(loglik), Status.NOT_FINITE),
            (~converged, Status.NOT_CONVERGED),
            (errors.singular, Status.SINGULAR),
        )
        estimates = {
            "params": Params(
                point.shift,
                point.tau,
                point.frequencies,
                regression.beta * sample.scale,
                sigma2 * sample.scale**2,
            ),
            "stderr": _as_params(errors.stderr[0], point),
            "sandwich_stderr": _as_params(errors.stderr[1], point),
            "covariance": errors.covariance[0],
            "sandwich_covariance": errors.covariance[1],
            "loglik": loglik,
            "_innovations": regression.residuals * sample.scale,
            "_rival": _rival(space, origin, peaks, taken_out, fitted.count),
        }
        return jax.tree.map(lambda value: jnp.where(degenerate, jnp.nan, value), estimates) | {
            "prefilter": taken_out if spectral else None,
            "converged": converged & ~degenerate,
            "on_boundary": (jnp.abs(model.noise._position(point.tau)) > BOUNDARY).any(),
            "status": status,
            "nobs": jnp.asarray(window.n).astype(int),
            "_estimated": self.space.size + (jnp.diag(regression.root) > 0).sum() + 1,
        }


def _folded(point: Point) -> Point:
    """Only the cosine of a frequency matters, so an optimiser may leave [0, pi]."""
    folded = jnp.abs((point.frequencies + math.pi) % (2 * math.pi) - math.pi)
    return point._replace(frequencies=jnp.clip(folded, 1e-9, math.pi - 1e-9))


def _as_params(values: jax.Array, like: Point) -> Params:
    d, noise, beta, sigma2 = jnp.split(
        values, [len(like.shift), len(like.shift) + len(like.tau), len(values) - 1]
    )
    return Params(d, noise, jnp.full_like(like.frequencies, jnp.nan), beta, sigma2[0])


def _rival(
    space: Space, origin: Point, peaks: Solution, taken_out: jax.Array, count: Any
) -> tuple[Params, jax.Array]:
    """The second peak, and how far below the first it is; infinitely far if there is none."""
    points = jax.vmap(lambda x: _folded(space.point(origin, x)))(peaks.x)
    places = jnp.hstack([points.shift, points.tau, points.frequencies * count])
    distinct = peaks.converged & (jnp.abs(places - places[0]).max(1) > 0.05)
    gaps = jnp.where(distinct, (peaks.value - peaks.value[0]) * count, jnp.inf)
    second = jax.tree.map(lambda field: field[jnp.argmin(gaps)], points)
    return Params(second.shift + taken_out, second.tau, second.frequencies), gaps.min()


def _space(model: Model, fixed: Any) -> tuple[Space, Point]:
    """What is estimated, and the values of the rest."""
    fixed = {} if fixed is None else fixed
    if not isinstance(fixed, dict) or not set(fixed) <= {"d", "noise"}:
        raise ValueError(
            "fixed must be a dict with the keys 'd' or 'noise', as in {'d': [1, None]}. Fix a "
            "frequency with cycle(g), and a coefficient by subtracting its term from y."
        )
    filter, noise = model.filter, model.noise
    d, free = checks.partly_given(
        "fixed['d']", fixed.get("d", [None] * len(filter)), len(filter), filter._meaning()
    )
    tau = np.zeros(noise.size)
    held: tuple[int, ...] = ()
    if "noise" in fixed:
        if not noise.size:
            raise ValueError(
                "fixed['noise'] is given, but the model's noise is white; leave it out."
            )
        tau, loose = checks.partly_given(
            "fixed['noise']", fixed["noise"], noise.size, ", ".join(noise.names)
        )
        held = tuple(i for i in range(noise.size) if not loose[i])
        tau = tau + np.array(loose) * (0 if noise.bounds is None else np.mean(noise.bounds, 1))
        if not any(loose):
            check_noise(noise, tau)
    if d.ndim > 1 or tau.ndim > 1:
        raise ValueError("fixed takes one vector for each key; use jax.vmap or a loop for several.")
    directions = tuple((i,) for i in range(len(filter)) if free[i])
    frequencies = np.full(len(filter._unknown), 1.0)
    return Space(model, directions, held, bool(filter._unknown)), Point(d, frequencies, tau)


@precise
def fit(
    y: Any,
    model: Any,
    likelihood: str = "conditional",
    *,
    restricted: bool | None = None,
    prefilter: Any = None,
    exog: Any = None,
    fixed: dict[str, Any] | None = None,
    start: Params | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> Fit:
    """Estimate the memory, the noise, the regression and any unknown frequencies.

    `d` may be any real number. The noise is kept stationary and invertible. A scan over `d` and
    over each unknown frequency finds the peaks of the likelihood, and optax climbs the best few.

    Args:
        y: One series or many, time last. Each gets its own estimates and status.
        model: A `Model`, or a filter.
        likelihood: `"conditional"` or `"whittle"`. Frequencies always come from the former.
        restricted: Maximise the restricted form of the conditional likelihood, which allows for
            the regressors having been estimated. By default it is used if there is any regressor
            besides a constant. `loglik`, `aic` and `bic` are the ordinary likelihood's either way.
        prefilter: For the Whittle likelihood; by default the conditional estimate of `d`.
        exog: Further regressors, a row for each observation.
        fixed: Parameters to hold, with None for the rest: `{"d": [1, None], "noise": [None, 0]}`.
        start: Climb from this `d`, noise and frequencies alone, instead of searching.
        optimizer: Any optax optimiser, in place of L-BFGS. It sees coordinates in which the
            Hessian is near the identity.
        max_steps: The most evaluations in a climb: 200 for L-BFGS, and 5,000 otherwise.

    Examples:
        >>> import jaxfrac as jf
        >>> y = jf.simulate(jf.cycle(period=10), jf.Params(d=0.4), n=1000)
        >>> estimates = jf.fit(y, jf.cycle()).params
        >>> estimates.d.round(1), estimates.frequencies.round(2)
        (array([0.4]), array([0.63]))
    """
    model = as_model(model)
    spectral = checks.choice("likelihood", likelihood, ("conditional", "whittle")) == "whittle"
    if prefilter is not None and not spectral:
        raise ValueError("prefilter belongs to the Whittle likelihood; add likelihood='whittle'.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must come from optax, as optax.adam(0.05), not {optimizer!r:.60}."
        )
    steps = (200 if optimizer is None else 5000) if max_steps is None else max_steps
    space, origin = _space(model, fixed)
    batches = {"start": Batched(None), "prefilter": Batched(None)}
    if start is not None:
        # beta and sigma2 need no start, so the params of another fit will do as they are.
        plain = replace(start, beta=None, sigma2=None) if isinstance(start, Params) else start
        given, shape = check_params(model, plain)
        batches["start"] = Batched(Point(given.d, given.frequencies, given.noise), shape)
    if prefilter is not None:
        prefilter = check_prefilter(model, prefilter)
        batches["prefilter"] = Batched(prefilter, prefilter.shape[:-1])
    data = prepare(y, model, exog, pad=not is_traced(origin), **batches)
    needed = model.filter._first_lag + space.size + data.regressors(model) + 2
    for n in np.unique(data.labels.count):
        enough = (
            shortest_sample(model.filter, space.size + 2, max(needed, int(n)))
            if spectral
            else needed
        )
        if enough > n:
            raise too_short(n, enough, "this fit", "a smaller model")
    obstacle = "likelihood='whittle'" * spectral
    restricted = choose_restricted(restricted, model, data.regressors(model), obstacle)
    estimator = _Estimator(
        space, likelihood, restricted, optimizer, checks.whole("max_steps", steps, 1, 10**9)
    )
    fields = map_batch(
        estimator, *data.arguments, Batched(origin), *batches.values(), cost=2 * data.size
    )
    if not is_traced(fields):
        hopeless = np.isin(fields["status"], (Status.DEGENERATE, Status.NOT_FINITE))
        raise_if_failed(fields["status"] * hopeless, not data.shape, "y cannot be fitted")
    setting = FitSetting(space, likelihood, data.labels, data.shape, data.exog_names, restricted)
    return Fit(**fields, _y=data.arguments[0].value, _setting=setting)
