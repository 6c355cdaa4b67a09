"""Waves as regressors, and the note that asks for them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import direct
import jaxfrac as jf

N, CYCLE = 120, jf.cycle(period=11)
Y = direct.apply([direct.gegenbauer(2 * np.pi / 11)], -0.8, direct.shocks(N + 300))[300:]


def sinusoids(period, n):
    phase = 2 * np.pi * np.arange(1, n + 1) / period
    return np.column_stack([np.cos(phase), np.sin(phase)])


@pytest.mark.slow
def test_waves_are_the_same_as_such_columns_of_exog():
    columns = np.column_stack([sinusoids(11, N + 3), sinusoids(2, N + 3)[:, 0]])
    waves, by_hand = jf.fit(Y, jf.Model(CYCLE, waves=[11, 2])), jf.fit(Y, CYCLE, exog=columns[:N])
    assert waves.names == ("d", "const", "cos[11]", "sin[11]", "cos[2]", "sigma2")
    assert_allclose(waves.to_frame(), by_hand.to_frame(), rtol=1e-6)
    assert_allclose(waves.forecast(3).mean, by_hand.forecast(3, exog=columns[N:]).mean, rtol=1e-6)


def test_poles_leaves_out_what_the_dummies_cover():
    assert str(jf.Model("1-L^4" * CYCLE, seasons=4, waves="poles")).endswith("wave of period 11")
    assert str(jf.Model("1-L^4", waves="poles")).endswith("waves of periods 4, 2")


@pytest.mark.parametrize(("filter", "frequencies"), [(CYCLE, ()), (jf.cycle(), [2 * np.pi / 11])])
def test_simulation_adds_the_wave(filter, frequencies):
    model = jf.Model(filter, waves="poles")
    plain, waving = (
        jf.simulate(model, jf.Params(0.3, (), frequencies, beta), 30, burn=7)
        for beta in (None, [1, 2, -3])
    )
    assert_allclose(waving - plain, 1 + sinusoids(11, 30) @ [2, -3], atol=1e-9)


@pytest.mark.slow
def test_a_wave_follows_an_estimated_frequency():
    fitted = jf.fit(Y, jf.Model(jf.cycle(), waves="poles"))
    (frequency,) = fitted.params.frequencies
    known = jf.fit(Y, jf.Model(jf.cycle(frequency), waves="poles"))
    assert abs(frequency - 2 * np.pi / 11) < 2 * np.pi / N
    assert_allclose(fitted.params.d, known.params.d, atol=1e-5)
    assert_allclose(fitted.forecast(5).mean, known.forecast(5).mean, rtol=1e-4)
    assert (fitted.stderr.beta[1:] > known.stderr.beta[1:]).all()


@pytest.mark.slow
def test_a_wave_takes_out_the_past():
    reps = 1000
    y = jf.simulate(CYCLE, jf.Params(1.0), 240, reps, burn=500)
    size = lambda model: (jf.robinson_test(y, model, 1).pvalue < 0.05).mean()
    assert size(CYCLE) > 0.5
    assert abs(size(jf.Model(CYCLE, waves="poles")) - 0.05) < direct.band(0.05, reps)


@pytest.mark.parametrize(
    ("model", "d", "remedy"),
    [
        (jf.Model(CYCLE), 0.8, "waves='poles'"),
        (jf.Model(CYCLE), 0.3, None),
        (jf.Model(CYCLE, waves=[11]), 0.8, None),
        (jf.Model("1-L^4"), 0.8, "seasons=4"),
        (jf.Model("1-L^4", trend="n"), 0.8, "trend='c' and seasons=4"),
        (jf.Model("(1-L)(1-L^4)", seasons=4), [0.8, 0.3], None),
        (jf.Model("(1-L)(1-L^4)", seasons=4), [0.8, 0.8], "trend='ct'"),
    ],
)
def test_a_result_says_what_the_past_needs(model, d, remedy):
    notes = [note for note in jf.robinson_test(Y, model, d).summary().notes if "past" in note]
    assert [note.endswith(f"add {remedy} to the model.") for note in notes] == [True] * bool(remedy)


@pytest.mark.slow
def test_fits_and_sets_say_so_too():
    for result in jf.fit(Y, CYCLE), jf.fit(Y, jf.cycle()), jf.confidence_set(Y, CYCLE):
        assert any("waves='poles'" in note for note in result.summary().notes)


@pytest.mark.parametrize(
    ("waves", "message"),
    [("all", "use 'poles'"), ([0.5], r"2\*pi/g"), ([4, 4], "repeats"), ([np.nan], "finite")],
)
def test_bad_waves(waves, message):
    with pytest.raises(ValueError, match=message):
        jf.Model(CYCLE, waves=waves)


def test_estimated_puts_a_wave_at_the_unknown_frequencies_alone():
    model = jf.Model("1-L^4" * jf.cycle(), waves=[7, "estimated"])
    truth = jf.Params([0, 0], frequencies=0.5, beta=[0, 1, 0, 0, 2], sigma2=1e-20)
    time = np.arange(1, 31)
    expected = np.cos(2 * np.pi * time / 7) + 2 * np.sin(0.5 * time)
    assert_allclose(jf.simulate(model, truth, 30), expected, atol=1e-8)
