import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import baselines
import direct
import jaxfrac as jf
from processes import peak_gigabytes

TEXT = "(1-L)(1+L)(1+L^2)"
ONE = jf.simulate("1-L^4", jf.Params(0.7), 120)
THREE = baselines.grid_input()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("test", "options"),
    [
        (jf.robinson_test, {}),
        (jf.robinson_test, {"pvalue": "exact"}),
        (jf.regression_test, {"lags": "schwert", "cov": "ols"}),
    ],
)
@pytest.mark.optimised
def test_endpoints_are_where_the_pvalue_crosses(test, options):
    found = jf.confidence_set(ONE, "1-L^4", 0.9, test, **options)
    run = lambda d: test(ONE, "1-L^4", d, **options)
    for end in found.pieces[0, 0]:
        crossing = optimize.brentq(lambda d: run(d).pvalue - 0.1, end - 0.01, end + 0.01)
        assert abs(end - crossing) < 1e-6
    assert run(found.estimate).statistic < 1e-8


@pytest.mark.slow
def test_a_bootstrap_is_inverted_with_its_own_draws():
    options = {"pvalue": "wild", "reps": 99, "seed": 4}
    low, high = jf.confidence_set(ONE, "1-L^4", **options).pieces[0, 0]
    nulls = np.array([low - 1e-6, low, high, high + 1e-6])[:, None]
    assert (jf.robinson_test(ONE, "1-L^4", nulls, **options).pvalue > 0.05).tolist() == [0, 1, 1, 0]


@pytest.mark.slow
def test_a_users_tests_in_jax_and_in_numpy():
    def traced(y, model, d, variant):
        return jf.robinson_test(y, model, d, variant)

    def plain(y, model, d):
        x = direct.residuals([direct.lagged(4)], np.asarray(d), np.asarray(y), "c")
        statistic = direct.robinson([direct.lagged(4)], x)[0]
        return statistic, stats.chi2.sf(statistic, 1)

    expected = jf.confidence_set(ONE, "1-L^4").intervals
    own = jf.confidence_set(ONE, "1-L^4", test=functools.partial(traced, variant="centred"))
    assert_allclose(own.intervals, expected, atol=1e-6)
    slow = jf.confidence_set(ONE, "1-L^4", test=plain, grid=np.linspace(0, 1.5, 16))
    assert_allclose(slow.intervals, expected, atol=1e-6)


@pytest.mark.slow
def test_basis_filters_span_wide_axes_at_a_prime_length():
    y, axes = baselines.grid_input(127), [np.linspace(-1, 3, count) for count in (3, 35, 140)]
    model = jf.Model("(1-L)(1+L)(1+L^2)", trend="ct")
    chosen = tuple(np.random.default_rng(0).integers([3, 35, 140], size=(16, 3)).T)
    nulls = np.stack([axis[i] for axis, i in zip(axes, chosen, strict=True)], -1)
    found = jf.confidence_set(y, model, grid=axes).statistics[chosen]
    assert_allclose(found, jf.robinson_test(y, model, nulls).statistic, rtol=1e-8)


@pytest.mark.slow
def test_a_given_grid_equals_numpy_and_the_general_path():
    model, axis = jf.Model(TEXT, trend="ct"), np.linspace(0, 2, 9)
    found = jf.confidence_set(THREE, model, grid=[axis] * 3)
    assert_allclose(found.statistics, baselines.robinson_grid(THREE, axis), rtol=1e-9)
    table = found.to_frame()
    nulls = table.iloc[:, :3].to_numpy()
    assert_allclose(table.pvalue, jf.robinson_test(THREE, model, nulls).pvalue, atol=1e-10)
    assert (table.mark == "*").equals(table.pvalue > 0.05)
    assert found.contains(nulls).tolist() == table.accepted.tolist()
    assert_allclose(found.estimate, nulls[table.statistic.argmin()])
    assert_allclose(found.intervals.T, [nulls[table.accepted].min(0), nulls[table.accepted].max(0)])
    assert found.to_frame(wide=True).loc[(1.0, 0.5), 0.5] == f"{found.statistics[4, 2, 2]:.2f}*"


@pytest.mark.slow
def test_factorwise_filtering_with_every_kind_of_regressor():
    model, exog = jf.Model("(1-L)(1-L^4)", None, "ct", 4), direct.shocks(120)
    axes = [[0, 0.3], np.linspace(0, 1, 301)]
    found = jf.confidence_set(ONE, model, test=jf.lm_test, grid=axes, exog=exog)
    nulls = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    assert_allclose(found.statistics, jf.lm_test(ONE, model, nulls, exog=exog).statistic, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("text", "count"), [("(1-L)(1+L+L^2+L^3)", 201), (TEXT, 45)])
def test_automatic_and_gridless_bounds_match_a_fine_grid(text, count):
    automatic, gridless = (jf.confidence_set(THREE, text, grid=grid) for grid in (None, False))
    axes = [np.linspace(low - 0.05, high + 0.05, count) for low, high in gridless.intervals]
    inward = (jf.confidence_set(THREE, text, grid=axes).intervals - gridless.intervals) * [1, -1]
    assert (inward > -1e-5).all()
    assert ([1.1 * (axis[1] - axis[0]) for axis in axes] > inward.T).all()
    assert_allclose(automatic.intervals, gridless.intervals, atol=2e-3)
    assert not automatic.at_edge.any()
    assert len(automatic.pieces) == 1


@pytest.mark.optimised
@pytest.mark.slow
def test_gridless_bounds_with_a_bootstrap_match_the_grid():
    options = {"pvalue": "simulated", "reps": 39, "variant": "robinson"}
    model = jf.Model("(1-L)(1+L+L^2+L^3)", trend="n")
    automatic, gridless = (
        jf.confidence_set(THREE, model, grid=grid, **options) for grid in (None, False)
    )
    assert_allclose(automatic.intervals, gridless.intervals, atol=2e-3)


@pytest.mark.optimised
@pytest.mark.slow
def test_seven_bounds_for_mauna_loa(real):
    y, model = real("mauna_loa_co2").co2_interpolated, jf.Model(jf.seasonal(12), jf.ARMA(1), "ct")
    found = jf.confidence_set(y, model)
    low, high = found.pieces[0].T
    assert ((low < found.estimate) & (found.estimate < high)).all()
    assert 0.9 < low[0] < high[0] < 1.4
    assert found.to_frame().shape == (7, 3)


@pytest.mark.parametrize("period", [1, 4, 12])
@pytest.mark.slow
def test_coverage(period):
    """A set covers the truth just when the test accepts it, so a few close calls will do."""
    f = jf.seasonal(period)
    truth = np.linspace(1, 0.3, len(f))
    study = jf.monte_carlo(jf.robinson_test, f, truth, n=240, reps=10_000)
    assert 0.93 < 1 - study.rejection_rate() < 0.97
    y = jf.simulate(f, jf.Params(truth), 240, 200)
    for r in np.argsort(np.abs(study.pvalues[:200] - 0.05))[:2]:
        found = jf.confidence_set(y[r], f)
        assert found.contains(truth) == (study.pvalues[r] > 0.05)
        inside = (found.intervals[:, 0] <= truth) & (truth <= found.intervals[:, 1])
        assert inside.all() or not found.contains(truth)


@pytest.mark.slow
def test_profile_and_rigid_sets():
    profile = jf.confidence_set(THREE, TEXT, profile="1+L")
    for end in profile.intervals[0]:
        assert_allclose(jf.robinson_test(THREE, TEXT, [None, end, None]).pvalue, 0.05, atol=1e-5)
    rigid = jf.confidence_set(ONE, TEXT, rigid=True)
    assert_allclose(rigid.intervals, jf.confidence_set(ONE, "1-L^4").intervals, atol=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_piece_where_the_noise_absorbs_the_memory_is_not_the_estimate():
    model = jf.Model("1-L", jf.ARMA(1))
    sets = [jf.confidence_set(y, model) for y in jf.simulate(model, jf.Params(1, 0.0), 500, 5)]
    split = [found for found in sets if len(found.pieces) > 1]
    assert split
    assert all(abs(found.estimate[0] - 1) < 0.3 for found in sets)
    assert all(found.intervals[0, 0] < 0.3 and "pieces" in str(found) for found in split)


def test_a_set_can_be_pickled():
    found = pickle.loads(pickle.dumps(jf.confidence_set(ONE, "1-L^4")))
    assert found.contains(found.estimate)


def test_edges_and_emptiness_are_said():
    cut = jf.confidence_set(ONE, "1-L^4", grid=np.linspace(0.7, 2, 14))
    assert cut.at_edge.tolist() == [[True, False]]
    assert "edge of the search" in str(cut)
    coarse = jf.confidence_set(ONE, "1-L^4", grid=[0, 2])
    assert coarse.empty
    assert "grid misses" in " ".join(str(coarse).split())
    assert "peaks outside the grid" in str(jf.confidence_set(ONE, "1-L^4", grid=[2, 3]))
    rejected = jf.confidence_set(ONE, "1-L^4", test=lambda y, model, d: (9 + d[0] ** 2, 0.001))
    assert np.isnan(rejected.intervals).all()
    assert "rejects the model" in " ".join(str(rejected).split())


@pytest.mark.slow
def test_a_million_nulls_fit_in_memory():
    code = f"""
    y = jf.simulate({TEXT!r}, jf.Params([1, 0.5, 0.5]), 240)
    found = jf.confidence_set(y, {TEXT!r}, grid=[np.linspace(0, 2, 100)] * 3)
    assert found.statistics.size == 10**6 and not found.empty
    """
    assert peak_gigabytes(code) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"y": np.array([ONE, ONE])}, "one series"),
        ({"model": TEXT, "grid": [0, 0.5, 1]}, "list of 3 axes"),
        ({"grid": [1, 0]}, "increasing"),
        ({"model": TEXT, "grid": [np.arange(1e4)] * 3}, "coarser grid"),
        ({"profile": 3}, "at most 0"),
        ({"lags": 2}, "no option 'lags'"),
        ({"test": lambda y, model, d: d[0]}, "needs p-values"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jf.confidence_set(**{"y": ONE, "model": "1-L^4"} | options)
