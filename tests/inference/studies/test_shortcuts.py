"""A study's shortcut and its merged filters, against the test itself on the same series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf
from jaxfrac.inference.shared.driver import Kernel
from jaxfrac.runtime import compiling

MONTHLY = jf.Model("(1-L)(1-L^12)", trend="ct", seasons=12)
TWICE = np.repeat(direct.shocks(70, 1), 2, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "model", "n", "options"),
    [
        (jf.robinson_test, MONTHLY, 75, {"variant": "robinson"}),
        (jf.robinson_test, jf.Model("(1-L)(1+L)"), 67, {}),
        (jf.robinson_test, jf.Model("(1-L)(1+L)"), 44, {"rigid": True, "alternative": "less"}),
        (jf.robinson_test, MONTHLY, 70, {"exog": TWICE}),
        (jf.robinson_test, jf.Model("(1-L)(1+L)", trend="n"), 67, {}),
        (jf.lm_test, MONTHLY, 70, {"exog": TWICE}),
        (jf.lm_test, MONTHLY, 70, {"restricted": False}),
        (jf.regression_test, MONTHLY, 70, {"lags": "aic"}),
    ],
)
def test_they_agree(test, model, n, options, monkeypatch):
    null, truth = [0.75, 0.12], jf.Params([[0.75, 0.12], [1.1, 0.4]])
    with monkeypatch.context() as patch:
        if test is jf.robinson_test:
            # Without the general path, or code compiled earlier, only the shortcut can answer.
            patch.delattr(Kernel, "on_sample")
            patch.setenv("JAXFRAC_CACHE", "off")
            patch.setattr(compiling, "_SHARED", compiling._Programs())
        study = jf.monte_carlo(test, model, null, truth, n=n, reps=8, **options)
    y = jf.simulate(model, truth, n, 8)
    expected = test(y, model, null, **options)
    assert_allclose(study.statistics, expected.statistic, rtol=1e-8)
    assert_allclose(study.pvalues, expected.pvalue, atol=1e-9)
