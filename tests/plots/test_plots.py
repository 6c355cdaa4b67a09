import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.tsa.stattools import acf

import direct
import jaxfrac as jf

matplotlib.use("agg")
Y = pd.Series(
    jf.simulate("1-L^4", jf.Params(0.7), 120),
    pd.period_range("1990Q1", periods=120, freq="Q"),
    name="$ per $",
)


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def line(ax, label):
    return next(item for item in ax.lines if item.get_label().startswith(label)).get_xydata()


def test_the_pvalue_curve_marks_the_estimate_and_the_unit_root():
    found, ax = jf.confidence_set(Y, "1-L^4"), pyplot.subplots()[1]
    assert jf.plots.confidence_set(found, ax) is ax
    assert_allclose(line(ax, "estimate"), [[*found.estimate, 1]], atol=1e-4)
    assert_allclose(line(ax, "unit root"), [[1, jf.robinson_test(Y, "1-L^4", 1).pvalue]])


@pytest.mark.slow
def test_pairs_and_memory_by_frequency():
    found = jf.confidence_set(Y, jf.seasonal(4))
    panels = jf.plots.confidence_set(found)
    assert_allclose(
        [line(ax, "estimate")[0] for ax in panels], found.estimate[[[0, 1], [0, 2], [1, 2]]]
    )
    assert_allclose(
        line(jf.plots.memory(found), "estimate").T, [[0, np.pi / 2, np.pi], found.estimate]
    )
    with pytest.raises(ValueError, match="needs 3 axes"):
        jf.plots.confidence_set(found, panels[0])


def test_the_spectrum_is_that_of_the_differences():
    fitted = jf.fit(Y, "1-L^4")
    ax, x = (
        jf.plots.spectrum(fitted),
        direct.apply([direct.lagged(4)], 1, Y - fitted.params.beta[0]),
    )
    assert_allclose(line(ax, "periodogram")[:, 1], direct.spectral([[1, -1]], x)[1][:60], rtol=1e-7)
    grid, density = line(ax, "fitted").T
    assert_allclose(
        density,
        fitted.params.sigma2
        / (2 * np.pi)
        * np.abs(2 * np.sin(2 * grid)) ** (2 - 2 * fitted.params.d),
    )


def test_forecasts_follow_the_data():
    ahead = jf.fit(Y, "1-L^4").forecast(4)
    ax = jf.plots.forecast(ahead, history=8)
    assert_allclose(line(ax, "observed")[:, 1], Y[-8:])
    assert_allclose(line(ax, "forecast")[1:, 1], ahead.mean)


def test_power_curves_and_heat_maps():
    values, options = np.array([1, 0.6, 0.8]), {"n": 48, "reps": 200}
    curve = jf.monte_carlo(jf.robinson_test, "1-L^4", 1, jf.Params(values[:, None]), **options)
    assert_allclose(
        jf.plots.power(curve, label="Robinson").lines[0].get_ydata(),
        curve.rejection_rate()[[1, 2, 0]],
    )
    table = jf.monte_carlo(
        jf.robinson_test, "1-L^4", [[[0.9]], [[1]]], jf.Params(np.sort(values)[:, None]), **options
    )
    assert_allclose(jf.plots.power(table).images[0].get_array(), table.rejection_rate().T)
    with pytest.raises(ValueError, match="takes a Study"):
        jf.plots.power(Y)


def test_a_fan_has_a_band_for_each_level():
    ahead = jf.fit(Y, "1-L^4").forecast(4, [0.5, 0.9])
    bands = jf.plots.forecast(ahead).collections
    assert [band.get_label() for band in bands] == ["90%", "50%"]
    top = max(bands[0].get_paths()[0].vertices[:, 1])
    assert_allclose(top, max(ahead.upper[0.9].max(), Y.iloc[-1]))


def test_diagnostics_show_the_residuals():
    fitted = jf.fit(Y, "1-L^4")
    series, correlogram, cumulative, normal = jf.plots.diagnostics(fitted, lags=8)
    scaled = fitted.residuals / np.sqrt(fitted.params.sigma2)
    assert_allclose(series.lines[0].get_ydata(), scaled)
    assert_allclose(normal.lines[1].get_ydata(), np.sort(scaled))
    tops = [segment[1, 1] for segment in correlogram.collections[1].get_segments()]
    assert_allclose(tops, acf(scaled, nlags=8)[1:])
    power = signal.periodogram(scaled.to_numpy())[1][1:-1]
    assert_allclose(cumulative.lines[0].get_ydata()[1:], power.cumsum() / power.sum())


@pytest.mark.slow
def test_impulse_responses_and_the_memory_at_each_frequency():
    fitted = jf.fit(jf.simulate("(1-L)(1-L^4)", jf.Params([0.2, 0.1]), 200), "(1-L)(1-L^4)")
    response, memory = fitted.impulse_response(20), fitted.memory()
    ax = jf.plots.impulse_response(response)
    (line,) = (line for line in ax.lines if line.get_label() == "estimate")
    assert np.array_equal(line.get_ydata(), response.estimate)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (response.lower.min(), response.upper.max())
    assert np.array_equal(jf.plots.memory(memory).lines[-1].get_ydata(), memory.estimate)
    with pytest.raises(ValueError, match=r"fit\.memory"):
        jf.plots.memory(response)


@pytest.mark.slow
def test_the_volatility_is_a_band_around_the_innovations():
    model = jf.Model("1-L", density=jf.GARCH(0.2, 0.7))
    fitted = jf.fit(Y, model)
    ax = jf.plots.volatility(fitted)
    assert_allclose(line(ax, "innovations")[:, 1], fitted.residuals)
    assert_allclose(
        ax.collections[0].get_paths()[0].vertices[:, 1].max(), 2 * fitted.volatility.max()
    )
