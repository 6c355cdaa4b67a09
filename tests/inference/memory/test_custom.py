"""A user's test, written on the innovations and their derivatives."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf

MODEL = jf.Model("(1-L)(1+L)", jf.ARMA(1), "ct", seasons=2)
TRUTH = jf.Params([0.4, 0.2], 0.5)


@jf.innovation_test
def sign_test(e, derivatives):
    return -jnp.sign(e)[:, None] * derivatives


def test_the_derivatives_are_those_of_the_innovations():
    x = direct.shocks(100)
    slopes = np.convolve(x, direct.omega([1, -1], 100))[:100]
    terms = np.sign(x) * slopes
    found = sign_test(x.cumsum(), jf.Model("1-L", trend="n"), 1)
    assert_allclose(found.z, terms.sum() / np.sqrt(terms @ terms))
    assert "sign_test" in str(found)


def test_a_variable_that_it_reads_cannot_go_stale():
    test = jf.innovation_test(lambda e, derivatives: sign * e[:, None] * derivatives)
    found = []
    for sign in 1, -1:  # noqa: B007
        found.append(test(direct.shocks(50), "1-L", 0).z)
    assert found[0] == -found[1] != 0


@pytest.mark.slow
@pytest.mark.optimised
def test_it_holds_its_size_with_noise_regressors_and_free_memory():
    for null in [0.4, 0.2], [None, 0.2]:
        study = jf.monte_carlo(
            sign_test, MODEL, null, TRUTH, n=300, reps=2000, innovations=jf.StudentT(3)
        )
        assert abs(study.rejection_rate() - 0.05) < direct.band(0.05, 2000)


@pytest.mark.slow
def test_bootstraps_batches_and_sets():
    model = jf.Model("1-L", trend="ct")
    y = jf.simulate(model, jf.Params(0.4), 200, 2)
    plain, drawn = sign_test(y, model, 0.4), sign_test(y, model, 0.4, pvalue="wild")
    assert (np.abs(plain.pvalue - drawn.pvalue) < direct.band(plain.pvalue, 999)).all()
    found = jf.confidence_set(y[0], model, test=sign_test)
    assert found.contains(0.4) == (plain.pvalue[0] > 0.05)
    assert not found.contains(1.2)


def test_bad_input():
    with pytest.raises(ValueError, match="a column for each tested parameter"):
        jf.innovation_test(lambda e, derivatives: e)(direct.shocks(50), "1-L", 0)
    with pytest.raises(ValueError, match="takes a function"):
        jf.innovation_test(3)
