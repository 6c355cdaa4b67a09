import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import linalg, stats

import direct
import jaxfrac as jf

N = 40
TREND = jf.Model("1-L", trend="ct")
Y = pd.Series(jf.simulate(TREND, jf.Params(0.3), N), pd.period_range("2000Q1", periods=N, freq="Q"))


def test_with_known_memory_the_variance_is_that_of_a_regressions_prediction():
    fitted, z = jf.fit(Y, TREND, fixed={"d": 0}), direct.terms("ct", N + 4)
    leverage = np.diag(z[:, N:].T @ np.linalg.solve(z[:, :N] @ z[:, :N].T, z[:, N:]))
    ahead = fitted.forecast(4, uncertainty="parameters")
    assert_allclose(ahead.mean, fitted.forecast(4).mean)
    # The plug-in estimate is one point among the 65, which accounts for the tolerance.
    expected = stats.t.std(N - 2) * np.sqrt(fitted.params.sigma2 * (1 + leverage))
    assert_allclose(ahead.stderr, expected, 2 / 65)


@pytest.mark.optimised
@pytest.mark.slow
def test_intervals_cover_in_a_short_sample_only_if_they_allow_for_the_estimates():
    reps, steps = 600, 12
    y = jf.simulate(TREND, jf.Params(0.6), N + steps, reps)
    fitted, margin = jf.fit(y[:, :N], TREND), 3 * np.sqrt(0.95 * 0.05 / reps)
    plain, wide = (fitted.forecast(steps, uncertainty=u) for u in ("innovations", "parameters"))
    plain, wide = (
        np.mean(np.abs(y[:, -1] - a.mean[:, -1]) < (a.upper - a.mean)[:, -1]) for a in (plain, wide)
    )
    assert plain < 0.95 - margin < wide < 0.95 + margin


@pytest.mark.slow
def test_several_levels():
    fitted = jf.fit(Y, TREND)
    ahead = fitted.forecast(4, [0.8, 0.95])
    for level in 0.8, 0.95:
        assert_allclose(ahead.lower[level], fitted.forecast(4, level).lower)
    assert list(ahead.to_frame())[2:] == ["lower80", "upper80", "lower95", "upper95"]
    table = jf.fit(pd.DataFrame({"a": Y, "b": -Y}), TREND).forecast(4, [0.8, 0.95])
    assert_allclose(table.upper["b"], -ahead.lower, 1e-6)
    grid = jf.fit(xr.DataArray([Y, -Y], dims=("cell", "time")), TREND).forecast(4, [0.8, 0.95])
    assert_allclose(grid.upper.sel(level=0.8)[1], -ahead.lower[0.8], 1e-6)
    with pytest.raises(ValueError, match="distinct"):
        fitted.forecast(4, [0.8, 0.8])
    with pytest.raises(ValueError, match="uncertainty"):
        fitted.forecast(4, uncertainty="all")


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["conditional", "exact"])
def test_paths_have_the_conditional_distribution(likelihood):
    y, reps, steps = Y.to_numpy().copy(), 4000, 3
    y[-2] = np.nan
    fitted = jf.fit(y, "1-L", likelihood, fixed={"d": 0.4})
    if likelihood == "exact":
        covariance = linalg.toeplitz(jf.autocovariance("1-L", jf.Params(0.4), N + steps))
    else:
        root = np.tril(linalg.toeplitz(jf.Filter("1-L").coefficients(-0.4, N + steps)))
        covariance = root @ root.T
    seen, mean = np.flatnonzero(~np.isnan(y)), fitted.params.beta[0]
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, N:]).T
    left = fitted.params.sigma2 * (covariance[N:, N:] - gain @ covariance[seen, N:])
    paths = fitted.simulate(steps, reps)
    white = np.linalg.solve(np.linalg.cholesky(left), (paths - mean - gain @ (y[seen] - mean)).T)
    assert np.abs(white.mean(1)).max() < 4 / np.sqrt(reps)
    assert np.abs(np.cov(white) - np.eye(steps)).max() < 4 * np.sqrt(2 / reps)


def test_paths_are_labelled_and_seeded_and_allow_for_the_estimates():
    fitted, reps = jf.fit(Y, TREND), 4000
    paths = fitted.simulate(4, reps, 1, uncertainty="parameters")
    ahead = fitted.forecast(4, uncertainty="parameters")
    assert paths.index.equals(ahead.mean.index)
    squares = paths.sub(ahead.mean, axis=0) ** 2
    assert (abs(squares.mean(axis=1) - ahead.stderr**2) < 4 * squares.sem(axis=1)).all()
    assert_allclose(fitted.simulate(4, 200, 1, uncertainty="parameters"), paths.iloc[:, :200])
    assert not np.allclose(
        fitted.simulate(4, 200, 2, uncertainty="parameters"), paths.iloc[:, :200]
    )


@pytest.mark.slow
def test_the_draws_follow_a_likelihood_with_two_peaks():
    """The variance of a forecast is compared with its integral over a grid of d and ar."""
    n, steps, model = 80, 40, jf.Model("1-L", jf.ARMA(1), "n")
    y, grid = (
        jf.simulate(model, jf.Params(1.0, 0.0), n, 6),
        np.meshgrid(np.arange(-0.6, 2, 0.03), np.arange(-0.79, 1, 0.02)),
    )
    d, ar = (axis.reshape(-1, 1) for axis in grid)
    response = jf.impulse_response(model, jf.Params(d, ar), n + steps)
    fitted = jf.fit(y, model)
    ahead = fitted.forecast(steps, uncertainty="parameters")
    expected = []
    for series, centre in zip(y, ahead.mean[:, -1], strict=True):
        u = jf.Filter("1-L").apply(series, d)
        e = u - ar * np.pad(u[:, :-1], [(0, 0), (1, 0)])
        squares, mean = (e**2).sum(1), (e * response[:, : steps - 1 : -1]).sum(1)
        variance = squares / (n - 2) * (response[:, :steps] ** 2).sum(1) + (mean - centre) ** 2
        expected.append(np.average(variance, weights=(squares / squares.min()) ** (-n / 2)) ** 0.5)
    # 256 draws, of which about a third count, leave a standard error of some 4%.
    assert_allclose(ahead.stderr[:, -1], expected, rtol=0.12)
    assert_allclose(ahead.mean, fitted.forecast(steps).mean)
