"""What shares a compilation, and that compiled code is given back."""

import gc
import weakref
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf
from jaxfrac.runtime import compiling

Y = jf.simulate(jf.Model("1-L", jf.ARMA(1, 1)), jf.Params(0.3, [0.5, 0.4]), 120)


@pytest.mark.slow
def test_periods_frequencies_and_regressors_are_data(compilations, nothing_compiled):
    def use(period):
        cycle = jf.Model(jf.cycle(period=period + 0.5), trend="ct", waves=[period + 1, 2.5])
        jf.robinson_test(jf.simulate(cycle, jf.Params(0.2), 100), cycle, 0.2)
        jf.fit(Y, jf.Model(f"1-L^{period}", seasons=period))

    use(3)
    with compilations() as seen:
        for period in 4, 5, 6:
            use(period)
    assert not seen


@pytest.mark.slow
def test_orders_share_a_compilation_and_padding_changes_no_fit(compilations, nothing_compiled):
    models = [jf.Model("1-L", jf.ARMA(*orders)) for orders in [(1, 1), (2, 0), (0, 1), (2, 2)]]
    padded = jf.fit(Y, models[0])
    with compilations() as seen:
        sizes = [len(jf.fit(Y, model).stderr.noise) for model in models]
    assert (sizes, seen) == ([2, 2, 1, 4], [])
    # A batch this large is not padded with spare orders or regressors.
    plain = jf.fit(np.tile(Y, (20, 1)), models[0])
    assert_allclose(padded.params.noise, plain.params.noise[0], atol=1e-5)
    assert_allclose(padded.sandwich_covariance, plain.sandwich_covariance[0], rtol=1e-3)
    assert_allclose(padded.aic, plain.aic[0])


@pytest.mark.slow
def test_memory_maps_do_not_grow_with_the_number_of_programs(monkeypatch, nothing_compiled):
    if not (maps := Path("/proc/self/maps")).exists():
        pytest.skip("memory maps are read from Linux's /proc")
    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 3)

    def code_maps_after(lengths):
        for n in lengths:
            jf.Filter("1-L").apply(np.ones(n), 0.3)
        gc.collect()
        return maps.read_text().count(" r-xp ")

    empty, full = code_maps_after([]), code_maps_after(range(700, 703))
    assert code_maps_after(range(703, 715)) - full < (full - empty) / 2


@pytest.mark.parametrize("how", ["simulate", "traced", "replicate"])
def test_a_users_sampler_is_not_kept_alive(how, x64):
    sampler = lambda key, n: jax.random.normal(key, (n,))
    watched, options = weakref.ref(sampler), {"n": 8, "innovations": sampler}
    draw = lambda d: jf.simulate("1-L", jf.Params(d), **options)
    if how == "replicate":
        jf.replicate(lambda y: y[0], "1-L", jf.Params(0.3), reps=2, **options)
    else:
        (jax.jacfwd(draw) if how == "traced" else draw)(0.3)
    options.clear()
    del sampler
    gc.collect()
    assert watched() is None


def test_an_option_that_xla_has_dropped_costs_only_itself():
    known, gone = ("xla_backend_optimization_level", 0), ("xla_no_such_option", True)
    assert compiling.accepted_options((gone, known)) == (known,)


def test_with_jit_switched_off():
    with jax.disable_jit():
        found = jf.Filter("1-L").coefficients(0.4, 5)
    assert_allclose(found, direct.power([1, -1], 0.4, 5))
