"""The comb that stands in for many dummies and waves, against filtering each of them."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.model.equation import Point
from jaxfrac.model.model import regressors_of
from jaxfrac.model.periodic import periodic_part
from jaxfrac.model.prepare import prepare
from jaxfrac.model.sample import unfiltered

HARMONICS = [24 / j for j in range(1, 10)]


@pytest.mark.parametrize(
    ("model", "frequencies", "gaps", "null"),
    [
        (jf.Model("(1-L)(1-L^24)", jf.ARMA(1), "ct", 24, waves=[12, 7.3]), [], [5, 6, 200], 0.4),
        (jf.Model("1-L" * jf.cycle(), jf.ARMA(1), waves=[*HARMONICS, "estimated"]), [0.7], [], 0),
    ],
)
def test_the_likelihood_and_its_gradient_are_the_same(model, frequencies, gaps, null, x64):
    y = direct.shocks(301).cumsum()
    y[gaps] = np.nan
    data = prepare(y, model, direct.shocks(301, 1, seed=1), gaps=True)
    periodic = periodic_part(regressors_of(model), data.regressors, 301)
    assert periodic.patterns.shape[-1] == 24

    @jax.jit
    @jax.value_and_grad
    def loss(point, series):
        sample = unfiltered(*series)
        return Restricted.of(sample.filtered(np.full(2, null)) if null else sample).loss(point)

    combed = data.with_equation(replace(data.equation, periodic=periodic))
    for d in np.random.default_rng(0).uniform(-0.4, 1, (5, 2)):
        point = Point(d, np.array(frequencies, float), np.array([0.5]))
        found, expected = (jax.tree.leaves(loss(point, each.values)) for each in (combed, data))
        assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-6, atol=1e-8)


@pytest.mark.optimised
@pytest.mark.slow
def test_a_long_fit_is_at_the_peak_of_the_plain_likelihood():
    model = jf.Model("(1-L)(1-L^48)", trend="ct", seasons=48)
    y = direct.apply([[1, -1], direct.lagged(48)], [-0.7, -0.2], direct.shocks(6000))
    assert prepare(y, model, None).equation.periodic is not None
    d = jf.fit(y, model).params.d
    moves = 1e-4 * np.vstack([np.zeros(2), np.eye(2), -np.eye(2)])
    assert jf.conditional_loglik(y, model, jf.Params(d + moves), restricted=True).argmax() == 0
