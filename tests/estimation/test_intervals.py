import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats
from statsmodels.tsa.arima_process import arma2ma

import direct
import jaxfrac as jf

N = 200
DEPTH = stats.chi2.ppf(0.95, 1) / 2
MODEL = jf.Model("1-L", jf.ARMA(1))
BATCH = jf.simulate(MODEL, jf.Params(0.3, 0.3), N, 32)
D, AR = np.arange(-1.2, 1.2, 0.004), 0.9999 * np.sin(np.linspace(-0.5, 0.5, 1001) * np.pi)


def on_a_grid(y):
    """The restricted log-likelihood at each d and ar, the constant, and its precision over RSS."""
    j = np.arange(1, len(y))
    taps = np.c_[np.ones(len(D)), np.cumprod((j - 1 - D[:, None]) / j, 1)]
    u, z = signal.fftconvolve(taps, y[None], axes=1)[:, : len(y)], taps.cumsum(1)

    def product(a, b):
        crossed = (a[:, 1:] * b[:, :-1] + a[:, :-1] * b[:, 1:]).sum(1)
        terms = (a * b).sum(1), -crossed, (a[:, :-1] * b[:, :-1]).sum(1)
        return np.column_stack(terms) @ AR ** np.arange(3)[:, None]

    zz, zu = product(z, z), product(z, u)
    rss = product(u, u) - zu**2 / zz
    return -(len(y) - 1) / 2 * np.log(rss) - np.log(zz) / 2, zu / zz, zz / rss


def region(y, d):
    """How far each point of the grid lies above the threshold."""
    loglik = on_a_grid(y)[0]
    return loglik - np.interp(d, D, loglik.max(1)) + DEPTH


def runs(axis, inside):
    changes = np.diff(np.r_[0, inside, 0])
    return np.c_[axis[changes[:-1] == 1], axis[changes[1:] == -1]]


def in_order(pieces):
    return np.sort(pieces[~np.isnan(pieces[:, 0])], 0)


@pytest.fixture(scope="module")
def two_peaks():
    """A series whose interval for d is in two pieces."""
    split = ~np.isnan(jf.fit(BATCH, MODEL).interval().pieces[:, 1, 0, 0])
    return BATCH[np.argmax(split)]


@pytest.mark.slow
def test_the_pieces_are_those_of_a_grid():
    found = jf.fit(BATCH, MODEL).interval()
    assert found.names == ("d", "ar1", "const", "sigma2")
    assert found.pieces.shape[1] > 1
    for y, estimate, pieces in zip(BATCH, found.estimate, found.pieces, strict=True):
        height, (_, const, precision) = region(y, estimate[0]), on_a_grid(y)
        inside = height >= 0
        assert_allclose(in_order(pieces[:, 0]), runs(D, inside.any(1)), atol=0.008)
        assert_allclose(in_order(pieces[:, 1]), runs(AR, inside.any(0)), atol=0.008)
        reach = np.sqrt(np.expm1(2 * height[inside] / (N - 1)) / precision[inside])
        ends = np.array([(const[inside] - reach).min(), (const[inside] + reach).max()])
        assert_allclose(in_order(pieces[:, 2]), ends[None], atol=0.01 * np.ptp(ends))
    assert ((found.main[..., 0] < found.estimate) & (found.estimate < found.main[..., 1])).all()
    assert_array_equal(found.lower, np.nanmin(found.pieces[..., 0], 1))
    assert_array_equal(found.upper, np.nanmax(found.pieces[..., 1], 1))


@pytest.mark.long
def test_a_function_ranges_over_the_same_region(two_peaks):
    fitted = jf.fit(two_peaks, MODEL)
    found = fitted.interval(lambda p: {"d": p.d[0], "curved": jnp.exp(p.d[0]) + p.noise[0]})
    assert found.names == ("d", "curved")
    assert_allclose(found.pieces[:, 0], fitted.interval().pieces[:, 0], atol=1e-6)
    values = (np.exp(D[:, None]) + AR)[region(two_peaks, fitted.params.d[0]) >= 0]
    assert_allclose([found.lower[1], found.upper[1]], [values.min(), values.max()], atol=0.005)


@pytest.mark.slow
def test_with_nothing_else_to_estimate_they_are_a_regressions():
    y, n = BATCH[0] + 0.01 * np.arange(N), N - 2
    fitted = jf.fit(y, jf.Model("1-L", trend="ct"), fixed={"d": 0})
    found, depth = fitted.interval(level=0.9), stats.chi2.ppf(0.9, 1)
    margin = np.sqrt(n * np.expm1(depth / n)) * fitted.stderr.beta
    assert_allclose(found.upper[1:3] - fitted.params.beta, margin, rtol=1e-3)
    deviance = lambda ratio: n * (np.log(ratio) + 1 / ratio - 1) - depth
    ratios = [optimize.brentq(deviance, *ends) for ends in ((0.5, 1), (1, 2))]
    assert_allclose(found.main[3], fitted.params.sigma2 * np.array(ratios), rtol=1e-3)
    assert_array_equal(found.main[0], [0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["conditional", "whittle", "exact"])
def test_each_likelihood_falls_by_the_quantile_at_the_ends(likelihood):
    model = jf.Model("1-L", jf.ARMA(0, 1), "ct")
    y = jf.simulate(model, jf.Params(0.1, 0.4), N)
    y[[20, 21, 90]] = np.nan if likelihood == "conditional" else y[[20, 21, 90]]
    fitted = jf.fit(y, model, likelihood)
    options = {"prefilter": fitted.prefilter} if likelihood == "whittle" else {"restricted": True}
    loglik = getattr(jf, f"{likelihood}_loglik")

    def profile(d):
        loss = lambda ma: -loglik(y, model, jf.Params(d, ma), **options)
        return -optimize.minimize_scalar(loss, bounds=(-0.5, 0.9)).fun

    ends = [profile(d) for d in fitted.interval().main[0]]
    assert_allclose(profile(fitted.params.d) - np.array(ends), DEPTH, atol=0.01)


def test_the_summary_leads_with_the_main_piece_and_names_the_other(two_peaks):
    fitted = jf.fit(two_peaks, MODEL)
    found, frame, summary = fitted.interval(), fitted.to_frame(), fitted.summary()
    assert_allclose(frame[["lower", "upper"]], np.c_[found.lower, found.upper])
    assert_allclose(frame[["main_lower", "main_upper"]], found.main)
    assert_allclose(summary.tables[0][["lower", "upper"]].astype(float), found.main)
    (note,) = (note for note in summary.notes if "also allows" in note)
    assert f"d from {found.pieces[1, 0, 0]:.4g} to" in note
    assert "autoregressive root of modulus 0.9" in note
    assert_array_equal(pickle.loads(pickle.dumps(found)).pieces, found.pieces)


@pytest.mark.slow
def test_a_fit_on_a_bound_has_an_interval_that_is_open():
    explosive = 1.02 ** np.arange(N) + 0.1 * direct.shocks(N)
    model = jf.Model("1-L", jf.ARMA(1), "n")
    fitted = jf.fit(explosive, model, fixed={"d": 0})
    found = fitted.interval()
    assert fitted.on_boundary
    assert_array_equal(found.at_edge, [[False, False], [False, True], [False, False]])
    loglik = jf.conditional_loglik(explosive, model, jf.Params(0, found.lower[1]))
    assert_allclose(fitted.loglik - loglik, DEPTH, atol=0.02)
    assert "open for ar1 above" in " ".join(fitted.summary().notes)


@pytest.mark.slow
def test_an_exact_interval_ends_open_at_one_half():
    found = jf.fit(jf.simulate("1-L", jf.Params(0.6), N), "1-L", "exact").interval()
    assert 0.497 < found.upper[0] < 0.5
    assert found.at_edge[0].tolist() == [False, True]


@pytest.mark.slow
def test_batches_keep_their_labels_and_their_failures():
    table = pd.DataFrame({"a": BATCH[0], "flat": 1.0, "b": 1e100 * BATCH[1], "none": np.nan})
    fitted = jf.fit(table, MODEL)
    found, frame = fitted.interval(), fitted.to_frame()
    assert_allclose(found.main[0], jf.fit(BATCH[0], MODEL).interval().main, atol=1e-3)
    units = np.array([1, 1, 1e100, 1e200])[:, None]
    assert_allclose(found.main[2] / units, jf.fit(BATCH[1], MODEL).interval().main, atol=1e-3)
    assert np.isnan(found.pieces[[1, 3]]).all()
    assert_allclose(frame["upper[d]"], found.upper[:, 0])
    assert found.to_frame().loc["d", "series"].tolist() == list(table)
    assert "lower[d]" in str(fitted)


def test_a_collinear_regressor_has_no_bounds():
    found = jf.fit(BATCH[0], MODEL, exog=np.full(N, 2.0)).interval()
    assert found.main[3].tolist() == [-np.inf, np.inf]
    assert_allclose(found.main[:3], jf.fit(BATCH[0], MODEL).interval().main[:3], atol=1e-3)


def test_wald_intervals_follow_the_delta_method():
    fitted = jf.fit(BATCH[0], MODEL)
    z, (d,), (ar,) = stats.norm.ppf(0.95), fitted.params.d, fitted.params.noise
    plain = fitted.interval(level=0.9, method="wald")
    assert_allclose(plain.upper - plain.estimate, z * np.sqrt(np.diag(fitted.covariance)))
    found = fitted.interval(lambda p: p.d[0] * p.noise[0], 0.9, "wald")
    margin = z * np.sqrt(np.array([ar, d]) @ fitted.covariance[:2, :2] @ [ar, d])
    assert_allclose(found.main, [[d * ar - margin, d * ar + margin]])


@pytest.mark.slow
def test_memory_adds_up_the_factors_that_share_a_root():
    y = jf.simulate("(1-L)(1-L^4)", jf.Params([0.6, 0.3]), N)
    fitted = jf.fit(y, "(1-L)(1-L^4)")
    found, (first, second) = fitted.memory(), fitted.params.d
    assert found.names == ("0", "pi/2", "pi")
    assert_allclose(found.frequencies, [0, np.pi / 2, np.pi])
    assert_allclose(found.estimate, [first + second, second, second])
    # The same model, written so that the long-run memory is one parameter.
    apart = "(1-L)(1+L+L^2+L^3)"
    for end in found.main[0]:
        statistic = jf.lr_test(y, apart, [end, None], restricted=True).statistic
        assert_allclose(statistic, 2 * DEPTH, atol=0.02)


@pytest.mark.slow
def test_memory_at_an_estimated_frequency_comes_last():
    y = jf.simulate("1-L" * jf.cycle(1.0), jf.Params([0.3, 0.45]), N)
    fitted = jf.fit(y, jf.Model(jf.cycle() * "1-L", waves="poles"))
    found = fitted.memory()
    assert found.names == ("0", "g1")
    assert_allclose(found.frequencies, [0, *fitted.params.frequencies])
    assert_allclose(found.main, fitted.interval().main[[1, 0]], atol=1e-6)
    assert_allclose(fitted.interval().main[3:5], fitted.interval(method="wald").main[3:5])


def test_the_response_is_the_series_after_a_shock():
    model = jf.Model("(1-L)(1+L)", jf.ARMA(1, 1))
    expected = direct.apply([[1, -1], [1, 1]], [-0.7, -0.2], arma2ma([1, -0.5], [1, 0.3], 30))
    found = jf.impulse_response(model, jf.Params([[0.7, 0.2]] * 2, [0.5, 0.3]), 30)
    assert_allclose(found, [expected] * 2, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("cumulative", [False, True])
def test_bands_are_the_range_of_the_response_over_the_region(two_peaks, cumulative):
    fitted = jf.fit(two_peaks, MODEL)
    found = fitted.impulse_response(12, cumulative=cumulative)
    at = np.nonzero(region(two_peaks, fitted.params.d[0]) >= 0)
    memory, responses = np.ones(len(at[0])), [np.ones(len(at[0]))]
    for lag in range(1, 12):
        memory = memory * (lag - 1 + D[at[0]]) / lag
        responses.append(memory + AR[at[1]] * responses[-1])
    total = np.cumsum if cumulative else lambda x, axis: np.asarray(x)
    assert_allclose(found.estimate, total(jf.impulse_response(MODEL, fitted.params, 12), 0))
    assert_allclose(found.lower, total(responses, 0).min(1), rtol=0.01, atol=0.002)
    assert_allclose(found.upper, total(responses, 0).max(1), rtol=0.01, atol=0.002)


@pytest.mark.slow
def test_half_lives():
    model = jf.Model("1-L", jf.ARMA(1), "n")
    fitted = jf.fit(jf.simulate(model, jf.Params(0, 0.85), N), model, fixed={"d": 0})
    found, roots = fitted.impulse_response(30), [*fitted.params.noise, *fitted.interval().main[1]]
    expected = [np.interp(-0.5, -(ar ** np.arange(30)), np.arange(30)) for ar in roots]
    assert_allclose([found.half_life, *found.half_life_interval], expected, rtol=2e-3)
    assert "Half-life" in str(found)
    assert np.isinf(fitted.impulse_response(2).half_life)
    # A seasonal response is zero between its peaks, which does not mean that it has died.
    seasonal = jf.fit(BATCH[0], "1-L^4", fixed={"d": 1})
    assert np.isinf(seasonal.impulse_response(12).half_life)


@pytest.mark.slow
def test_intervals_can_be_traced(x64):
    upper = jax.jit(lambda y: jf.fit(y, MODEL).interval().upper)(BATCH[0])
    assert_allclose(upper, jf.fit(BATCH[0], MODEL).interval().upper, atol=1e-3)


@pytest.mark.slow
def test_the_interval_of_auto_holds_those_of_its_close_rivals():
    fitted = jf.auto(BATCH[2])
    found, tried = fitted.memory(), fitted.candidates.query("weight > 0")
    given = jf.fit(BATCH[2], fitted.model).memory().main[0]
    assert len(tried) > 1
    assert found.main[0, 0] <= min(given[0] + 1e-3, tried.d.min())
    assert found.main[0, 1] >= max(given[1] - 1e-3, tried.d.max())
    assert np.ptp(found.main[0]) > np.ptp(given) + 0.01
    assert f"({found.main[0, 0]:.2f} to {found.main[0, 1]:.2f})" in str(fitted)
    assert_allclose(fitted.interval().main[0], found.main[0], atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.interval(0.9), "level=0.9"),
        (lambda f: f.interval(level=95), "between 0 and 1"),
        (lambda f: f.interval(method="bootstrap"), "'profile', 'wald'"),
        (lambda f: f.interval(lambda p: np.exp(p.d[0])), "jax.numpy"),
        (lambda f: f.interval(lambda p: p.d[0] > 0), "real number"),
        (lambda f: f.interval(lambda p: p), "real number"),
        (lambda f: f.interval(lambda p: jnp.log(-p.sigma2), method="wald"), "finite"),
        (lambda f: f.impulse_response(0), "steps"),
        (lambda f: f.impulse_response(5, cumulative="yes"), "cumulative"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(jf.fit(BATCH[0], MODEL))
