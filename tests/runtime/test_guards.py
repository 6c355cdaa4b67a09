"""JAX's settings, closures, interrupts, forks and absurd sizes."""

import pickle
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf
from jaxfrac.inference.shared import pvalues
from processes import run

Y = direct.shocks(100)
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits, forks and signals")


@pytest.mark.slow
def test_strict_settings_change_nothing(x64, nothing_compiled):
    model = jf.Model("1-L" * jf.cycle(period=5), jf.ARMA(1), "ct")
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
    ):
        batch = jf.lm_test(np.array([Y, 0 * Y]), model, [0.1, 0.1])
        statistic = jax.jit(lambda d: jf.lm_test(Y, model, d).statistic)
        value, slope = jax.value_and_grad(statistic)(jnp.array([0.1, 0.1]))
        with jax.threefry_partitionable(False):
            drawn = jf.simulate("1-L", jf.Params(0), 2, seed=1)
    assert_allclose(batch.statistic, [value, np.nan])
    assert np.isfinite(slope).all()
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(1), 0), 0)
    assert_allclose(drawn, jax.random.normal(key, (2,)))


@pytest.mark.parametrize("use", [lambda w, y: (w * y).sum(), lambda w, y: y @ w])
def test_an_array_in_a_closure_keeps_its_digits(use):
    weights = 1 + direct.shocks(20) / 3
    early = jax.jit(weighted := lambda y: use(weights, y))
    early(np.ones(20))
    found = jf.replicate(weighted, "1-L", jf.Params(0), n=20, reps=8)
    assert_allclose(found, jf.simulate("1-L", jf.Params(0), 20, 8) @ weights, rtol=1e-12)
    assert jax.jit(lambda y: use(weights, y))(np.ones(20)).dtype == np.float32


def test_a_gradient_through_a_sampler(x64):
    def last(scale):
        sampler = lambda key, n: scale * jax.random.normal(key, (n,))
        return jf.simulate("1-L", jf.Params(0.3), 10, innovations=sampler)[-1]

    expected = jf.simulate("1-L", jf.Params(0.3), 10)[-1]
    assert_allclose([jax.grad(last)(2.0), jax.jit(jax.grad(last))(2.0)], expected)


def test_an_unpickled_set_keeps_its_precision():
    found = jf.confidence_set(Y, "1-L")
    edge = found.intervals[0, 1] + np.array([[-1e-9], [1e-6]])
    again = pickle.loads(pickle.dumps(found))
    assert again.contains(edge).tolist() == [True, False]
    surfaces = [each._setting.surface for each in (found, again)]
    assert_allclose(*(surface(edge)[0] for surface in surfaces), rtol=1e-13)


def test_control_characters_are_spelt_out():
    name = "a\x1b[2J\x9b\u202eb"
    frame = pd.DataFrame({name: Y, "c": Y[::-1]})
    results = jf.lm_test(frame, "1-L", 0), jf.lm_test(frame[name], "1-L", 0, exog=frame[name] ** 2)
    for text in (*map(str, results), results[1]._repr_html_()):
        assert r"a\x1b[2J\x9b\u202eb" in text
        assert text.replace("\n", "").isprintable()


def test_the_stages_of_a_bootstrap_do_not_change_it(monkeypatch):
    whole = jf.robinson_test(Y, "1-L", 0.1, pvalue="wild").pvalue
    monkeypatch.setattr(pvalues, "_FIRST_STAGE", 128 * 7)
    assert jf.robinson_test(Y, "1-L", 0.1, pvalue="wild").pvalue == whole


@pytest.mark.slow
@linux
def test_ctrl_c_stops_a_bootstrap():
    code = """
import signal, numpy as np, jaxfrac as jf
from jaxfrac.inference.shared import pvalues
signal.signal(signal.SIGINT, signal.default_int_handler)
draws = pvalues.Draws.__new__
pvalues.Draws.__new__ = lambda *given: print(flush=True) or draws(*given)
jf.robinson_test(np.sin(np.arange(100.0) ** 2), "1-L", 0, pvalue="wild", reps=10**8)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            for _ in range(8):
                child.stdout.readline()
            time.sleep(0.2)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


@pytest.mark.slow
@linux
def test_a_forked_pool_is_told_to_spawn():
    code = """
import multiprocessing, jax, numpy as np, jaxfrac as jf
def work(n):
    return jf.Filter("1-L").coefficients(0.3, n)
for before in lambda: jax.numpy.ones(3) + 1, lambda: work(3):
    before()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            pool.map_async(work, [5]).get(30)
        except RuntimeError as error:
            print(error)
"""
    assert run("-c", code).stdout.count("get_context('spawn')") == 2


@pytest.mark.slow
@linux
def test_absurd_sizes_are_refused_under_a_cap():
    code = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
import numpy as np, pytest, jaxfrac as jf
y, huge, ones = np.sin(np.arange(120.0) ** 2), jf.seasonal(100_000), np.ones(50_001)
for call in (
    lambda: jf.lm_test(y, huge, ones),
    lambda: jf.fit(y, huge),
    lambda: jf.confidence_set(y, huge),
    lambda: jf.whittle_loglik(y, huge, jf.Params(ones)),
    lambda: jf.monte_carlo(jf.lm_test, huge, ones, n=120, reps=10),
    lambda: jf.local_power(huge, ones, jf.Params(ones), n=120),
    huge.information,
    lambda: jf.fit(y, jf.Model("1-L", jf.Bloomfield(10**9))),
    lambda: jf.fit(y, jf.Model("1-L", jf.Bloomfield(10**5))),
    lambda: jf.fit(y, jf.Model("1-L", seasons=10**5)),
    lambda: jf.Model("1-L", waves=range(2, 10**9)),
    lambda: jf.confidence_set(y, "1-L", grid=range(10**9)),
    lambda: jf.confidence_set(y, "(1-L)(1+L)", grid=[range(10**9), [0]]),
):
    pytest.raises(ValueError, call)
print("refused")
"""
    assert run("-c", code).stdout.strip() == "refused"
