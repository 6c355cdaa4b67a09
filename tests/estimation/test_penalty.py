import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import direct
import jaxfrac as jf

N = 200
MODEL = jf.Model("1-L", jf.ARMA(1))
BATCH = jf.simulate(MODEL, jf.Params(0.3, 0.3), N, 32)


def objective(y, model, d, noise, partials):
    """The restricted likelihood less the penalty. The arguments are a batch."""
    excess = np.maximum(np.arctanh(np.abs(partials)) - np.arctanh(0.6), 0)
    loglik = jf.conditional_loglik(y, model, jf.Params(d, noise), restricted=True)
    return loglik - 3 * (excess**2).sum(-1)


@pytest.mark.slow
def test_the_estimate_beats_a_grid_of_the_penalised_likelihood():
    fitted = jf.fit(BATCH, MODEL)
    grid = np.meshgrid(np.arange(-1, 1, 0.04), np.tanh(np.arange(-1, 3.5, 0.1)))
    d, ar = (axis.reshape(-1, 1, 1) for axis in grid)
    ours = objective(BATCH, MODEL, fitted.params.d, fitted.params.noise, fitted.params.noise)
    assert (ours >= objective(BATCH, MODEL, d, ar, ar).max(0)).all()
    assert_allclose(
        fitted.loglik,
        jf.conditional_loglik(BATCH, MODEL, jf.Params(fitted.params.d, fitted.params.noise)),
    )


@pytest.mark.slow
def test_it_is_the_plain_estimate_where_the_noise_is_not_persistent():
    fitted, plain = jf.fit(BATCH, MODEL), jf.fit(BATCH, MODEL, penalty=False)
    calm = plain.params.noise[:, 0] < 0.6
    assert 0 < calm.sum() < len(calm)
    assert_allclose(fitted.params.d[calm], plain.params.d[calm], atol=1e-5)
    assert (fitted.params.d[~calm] > plain.params.d[~calm]).all()


@pytest.mark.slow
def test_it_covers_every_polynomial_of_seasonal_noise():
    model = jf.Model("1-L^4", jf.ARMA(2, 0, (0, 1, 4)))
    y = jf.simulate(model, jf.Params(0.3, [1.2, -0.8, -0.8]), N)

    def value(x):
        partials = np.array([x[1] / (1 - x[2]), x[2], x[3]])
        return objective(y, model, x[:1], x[1:], partials)

    fitted = jf.fit(y, model)
    assert fitted.params.noise[1] < -0.6
    best = np.r_[fitted.params.d, fitted.params.noise]
    assert_allclose(direct.slopes(value, best), 0, atol=1e-2)


@pytest.mark.slow
def test_which_arguments_turn_it_on():
    y = BATCH[np.argmax(jf.fit(BATCH, MODEL, penalty=False).params.noise)]
    ar = lambda **options: jf.fit(y, MODEL, **options).params.noise[0]
    assert ar(restricted=False) == ar(restricted=False, penalty=False) > 0.9
    assert ar(restricted=False, penalty=True) < 0.9
    assert ar() == ar(restricted=True, penalty=True) < 0.9
    held = {"d": -0.6}
    assert ar(fixed=held) == ar(fixed=held, penalty=False) > ar(fixed=held, penalty=True)
    with pytest.raises(ValueError, match="penalty"):
        ar(penalty="yes")


def test_the_summary_shows_the_peak_that_the_penalty_turned_down():
    plain = jf.fit(BATCH, MODEL, penalty=False).params
    changed, same = np.argmax(plain.noise), np.argmin(plain.noise)
    (note,) = (n for n in jf.fit(BATCH[changed], MODEL).summary().notes if "penalty" in n)
    shown = float(note.split("d = ")[1].split()[0])
    assert_allclose(shown, plain.d[changed], atol=2e-3)
    assert "penalty" not in str(jf.fit(BATCH[same], MODEL))


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["conditional", "whittle", "exact"])
def test_the_nile_has_long_memory_beside_an_autoregression(real, likelihood):
    assert 0.3 < jf.fit(real("nile_minima").level, MODEL, likelihood).params.d < 0.45


@pytest.mark.slow
def test_the_airline_passengers_have_about_a_unit_root(real):
    fitted = jf.auto(real("airline_passengers").passengers.to_numpy(), 12)
    assert abs(fitted.memory().estimate[0] - 1) < 0.35


@pytest.mark.slow
def test_the_bias_adjustment_is_firths():
    """The restricted score at the estimate is minus his term, here from n-by-n matrices."""
    n, polys = 100, [[1, -1], [1, 1], [1, 0, 1]]
    model = jf.Model("(1-L)(1+L)(1+L^2)", trend="ct", seasons=4)
    y = jf.simulate(model, jf.Params([0.4, 0.3, 0.2]), n)
    peak, fitted = jf.fit(y, model).params.d, jf.fit(y, model, bias_correction=True)
    contrasts = linalg.null_space(direct.apply(polys, peak, direct.terms("ct", n, 4)))
    lags = [direct.lower_toeplitz(direct.omega(poly, n)) for poly in polys] + [np.eye(n) / 2]
    first = np.array([contrasts.T @ (a + a.T) @ contrasts for a in lags])
    inverse = np.linalg.inv(np.einsum("rab,sba->rs", first, first) / 2)
    second = sum(
        inverse[s, t] * (a @ b + 2 * a @ b.T + b.T @ a.T)
        for s, a in enumerate(lags)
        for t, b in enumerate(lags)
    )
    firth = np.einsum("ab,rba->r", contrasts.T @ second @ contrasts, first) / 4
    # The variance is at its best, where its own term passes to the others by their regression.
    firth = np.linalg.solve(inverse[:3, :3], (inverse @ firth)[:3])
    loglik = lambda d: jf.conditional_loglik(y, model, jf.Params(d), restricted=True)
    assert_allclose(direct.slopes(loglik, fitted.params.d), -firth, rtol=1e-3)
    assert "bias_correction=True" in " ".join(jf.fit(y, model).summary().notes)
    assert "corrected for bias" in str(fitted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "whittle"}, "restricted form"),
        ({"restricted": False}, "restricted form"),
        ({"fixed": {"d": 0}}, "memory that is estimated"),
    ],
)
def test_a_bias_that_is_not_known_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jf.fit(BATCH[0], MODEL, bias_correction=True, **options)
