import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf

MODEL = jf.Model("1-L", jf.ARMA(1))
Y = jf.simulate(MODEL, jf.Params(0.4, 0.0), 500)
D = np.arange(-0.9, 0.7, 0.01)


@pytest.fixture(scope="module")
def landmarks():
    """The second peak of the likelihood, the trough and the first peak, from a grid."""
    ar = np.tanh(np.linspace(-1, 4, 1200))[:, None, None]
    profile = jf.conditional_loglik(Y, MODEL, jf.Params(D[:, None], ar), restricted=True).max(0)
    turns = np.flatnonzero(np.diff(np.sign(np.diff(profile)))) + 1
    assert len(turns) == 3
    assert profile[turns[-1]] - profile[turns[1]] > 5
    return D[turns]


@pytest.mark.slow
@pytest.mark.parametrize("test", [jf.robinson_test, jf.lm_test])
def test_a_score_tests_set_leaves_out_the_trough(test, landmarks):
    _, trough, peak = landmarks
    found, whole = (jf.confidence_set(Y, MODEL, test=test, troughs=keep) for keep in (False, True))
    between = D[np.abs(D - trough) < 0.15, None]
    assert whole.contains(between).any()
    assert not found.contains(between).any()
    assert_allclose(found.pieces[0], whole.pieces[0], atol=1e-5)
    assert found.pieces[0, 0, 0] < peak < found.pieces[0, 0, 1]
    assert found.intervals[0, 0] > -0.9
    assert (found.ar_roots > 0.9).tolist() == [False, True]
    assert "supports piece 2" in " ".join(found.summary().notes)


@pytest.mark.slow
def test_a_given_grid_marks_the_same_nulls(landmarks):
    found = jf.confidence_set(Y, MODEL, grid=D)
    assert (found.to_frame().accepted == found.contains(D[:, None])).all()
    changed = ~np.isclose(found.pvalues, jf.robinson_test(Y, MODEL, D[:, None]).pvalue)
    assert changed.any()
    assert not changed[landmarks[1] + 0.2 < D].any()
