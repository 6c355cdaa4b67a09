import numpy as np
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf


@pytest.mark.optimised
@pytest.mark.slow
def test_the_search_finds_the_peaks_that_many_starts_do():
    model, chance = jf.Model(jf.seasonal(4), jf.ARMA(1)), np.random.default_rng(0)
    y = jf.simulate(model, jf.Params([0.3, 0.3, 0.3], -0.5), 120, 64)
    starts = jf.Params(chance.uniform(-1, 1, (24, 1, 3)), chance.uniform(-0.99, 0.99, (24, 1, 1)))
    highest = np.nanmax(jf.fit(y, model, start=starts, restricted=False).loglik, 0)
    # At a rate of 1%, three misses in 64 would have a chance of under 3%.
    assert (highest - jf.fit(y, model, restricted=False).loglik > 0.01).sum() < 3


@pytest.mark.slow
def test_a_frequencys_interval_has_equal_tails_of_the_likelihood():
    y = jf.simulate(jf.cycle(0.8), jf.Params(0.45), 120)
    fitted = jf.fit(
        y, jf.cycle(), start=jf.Params(0.4, frequencies=0.8), fixed={"d": 0.45}, restricted=False
    )
    grid = np.linspace(0.3, 1.3, 4001)
    loglik = jf.conditional_loglik(y, jf.cycle(), jf.Params(0.45, frequencies=grid[:, None]))
    shares = np.cumsum(np.exp(loglik - loglik.max()))
    (found,) = fitted.frequency_interval(0.9).itertuples()
    expected = np.interp([0.05, 0.95], shares / shares[-1], grid)
    assert_allclose([found.lower, found.upper], expected, atol=0.03 * np.ptp(expected))
    assert_allclose(found.longest, 2 * np.pi / found.lower)
    with pytest.raises(ValueError, match="no estimated frequency"):
        jf.fit(direct.shocks(120), "1-L").frequency_interval()


@pytest.mark.optimised
@pytest.mark.slow
def test_a_few_frequencies_find_the_peak_of_a_long_series():
    truth = jf.Params([[-0.3], [0.15], [0.45]], frequencies=[[2.0], [0.9], [0.1]])
    y = jf.simulate(jf.cycle(), truth, 30_000)
    fitted = jf.fit(y, jf.cycle(), restricted=False)
    assert (fitted.loglik >= jf.conditional_loglik(y, jf.cycle(), truth)).all()
    assert np.abs(fitted.params.frequencies - truth.frequencies).max() < 0.01
