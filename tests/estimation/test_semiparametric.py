import numpy as np
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf


def test_nile_minima(real):
    y = real("nile_minima").level
    assert jf.local_whittle(y).m == 68
    assert_allclose(jf.local_whittle(y).d, 0.409044, rtol=1e-5)
    assert_allclose(jf.local_whittle(y, exact=True).d, 0.40746, rtol=1e-5)


def test_both_sides_of_a_frequency_off_the_grid():
    y = direct.apply([direct.gegenbauer(1.0)], -0.3, direct.shocks(200)) + 9
    offsets = 2 * np.pi / 200 * np.r_[-12:0, 1:13]
    power = np.abs(np.exp(1j * np.outer(1 + offsets, np.arange(200))) @ (y - y.mean())) ** 2
    logs = np.log(np.abs(offsets))
    loss = lambda d: np.log(np.mean(power * np.exp(2 * d * logs))) - 2 * d[0] * logs.mean()
    assert_allclose(jf.local_whittle(y, 12, 1.0).d, direct.minimise(loss, [0.0])[0], atol=1e-7)
    slope = np.polyfit(-2 * np.log(np.abs(2 * np.sin(offsets / 2))), np.log(power), 1)[0]
    assert_allclose(jf.log_periodogram(y, 12, 1.0).d, slope)


@pytest.mark.parametrize(
    ("estimator", "d"),
    [
        (jf.local_whittle, 0.3),
        (jf.log_periodogram, 0.2),
        (lambda *a: jf.local_whittle(*a, True), 1.3),
    ],
)
@pytest.mark.slow
def test_estimates_are_centred_and_errors_match_their_spread(estimator, d):
    frequencies, reps = np.array([0, 1.3, np.pi]), 300
    y = 50 + np.array([jf.simulate(jf.cycle(g), jf.Params(d), 1024, reps) for g in frequencies])
    result = estimator(y, 50, frequencies[:, None])
    stderr = result.stderr[:, 0]
    assert (np.abs(result.d.mean(1) - d) < 4 * stderr / np.sqrt(reps)).all()
    assert (np.abs(result.d.std(1) / stderr - 1) < 4 / np.sqrt(2 * reps)).all()


def test_a_non_stationary_estimate_points_to_the_exact_version():
    assert "exact=True" in str(jf.local_whittle(direct.shocks(500).cumsum()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 50}, "at most 49"),
        ({"frequency": 12}, "period"),
        ({"frequency": 0.1}, "needs at least"),
        ({"m": 0.6}, "whole"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jf.local_whittle(direct.shocks(100), **options)
