import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfrac as jf
from processes import ROOT

CALL = "jf.monte_carlo(jf.robinson_test, '1-L^4', 1, jf.Params([[1], [0.8]]), **options)"


def study(**options):
    options = {"n": 48, "reps": 40, "block": 16} | options
    return jf.monte_carlo(jf.robinson_test, "1-L^4", 1, jf.Params([[1], [0.8]]), **options)


def query(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def saved(path):
    try:
        return query(path, "SELECT start, stop FROM blocks") if path.exists() else []
    except sqlite3.OperationalError:
        return []


def test_a_killed_study_resumes(tmp_path):
    path = tmp_path / "study.db"
    options = {"n": 48, "reps": 10**7, "block": 16, "checkpoint": str(path)}
    child = subprocess.Popen(
        [sys.executable, "-c", f"import jaxfrac as jf; options = {options}; {CALL}"]
    )
    try:
        while len(saved(path)) < 5:
            assert child.poll() is None
            time.sleep(0.02)
    finally:
        child.kill()
        child.wait()
    before = saved(path)
    reps = before[-1][1] + 100
    resumed = study(reps=reps, block=50, checkpoint=path)
    assert_allclose(resumed.statistics, study(reps=reps).statistics, rtol=1e-9)
    assert saved(path) == [*before, (reps - 100, reps - 50), (reps - 50, reps)]


def test_a_shorter_study_reads_part_and_writes_nothing(tmp_path):
    whole = study(checkpoint=(path := tmp_path / "study.db"))
    content = path.read_bytes()
    assert (study(reps=20, checkpoint=path).pvalues == whole.pvalues[:, :20]).all()
    assert path.read_bytes() == content


def test_format_1_still_opens(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/checkpoint_format_1.db", tmp_path / "old.db")
    assert_allclose(
        study(reps=50, checkpoint=path).statistics, study(reps=50).statistics, rtol=1e-9
    )
    assert saved(path) == [(0, 16), (16, 32), (32, 40), (40, 50)]


def lm_study(test=jf.lm_test, **options):
    model = jf.Model("1-L^4", trend="ct", seasons=4)
    return jf.monte_carlo(test, model, 0.2, n=48, reps=32, block=16, **options)


def test_unrestricted_statistics_of_format_1_resume_only_as_such(tmp_path):
    path = tmp_path / "old.db"
    shutil.copy(ROOT / "tests/fixtures/checkpoint_format_1_unrestricted.db", path)
    with pytest.raises(ValueError, match=r"holds unrestricted.*resume it with restricted=False"):
        lm_study(checkpoint=path)
    assert saved(path) == [(0, 16), (16, 24)]
    resumed = lm_study(checkpoint=path, restricted=False)
    assert_allclose(resumed.statistics, lm_study(restricted=False).statistics, rtol=1e-9)
    assert saved(path) == [(0, 16), (16, 24), (24, 32)]


def test_restricted_statistics_resume_however_that_is_spelt(tmp_path):
    first = lm_study(checkpoint=(path := tmp_path / "study.db"))
    assert (lm_study(checkpoint=path, restricted=True).statistics == first.statistics).all()
    with pytest.raises(ValueError, match="resume it with restricted=True"):
        lm_study(checkpoint=path, restricted=False)


def flip(path):
    content = bytearray(path.read_bytes())
    content[content.index(query(path, "SELECT data FROM blocks")[1][0][:16]) + 3] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (None, {"seed": 1}, "different study: its seed is 0, not 1"),
        (None, {"n": 60}, "different study: its n is 48"),
        (None, {"variant": "robinson"}, "different study: its options"),
        (None, {"innovations": jf.StudentT(5)}, "different study: its innovations"),
        (flip, {}, "damaged .*replication 16"),
        (lambda path: path.write_bytes(path.read_bytes()[:-3000]), {}, "damaged"),
        (lambda path: path.write_text("date,value\n" * 50), {}, "not a checkpoint"),
        (lambda path: path.write_text("x"), {}, "not a checkpoint"),
        (lambda path: query(path, "DELETE FROM blocks WHERE start = 16"), {}, "damaged"),
        (lambda path: query(path, "PRAGMA user_version = 2"), {}, "later jaxfrac"),
    ],
)
def test_the_wrong_file_is_refused_and_left_alone(tmp_path, spoil, options, message):
    study(checkpoint=(path := tmp_path / "study.db"))
    if spoil:
        spoil(path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        study(reps=80, checkpoint=path, **options)
    assert path.read_bytes() == content


def test_a_changed_function_is_noticed(tmp_path):
    def run(fn):
        return jf.replicate(fn, "1-L", jf.Params(0), n=8, reps=9, checkpoint=tmp_path / "study.db")

    first = run(lambda y: {"mean": y.mean(), "positive": y > 0})
    np.testing.assert_equal(run(lambda y: {"mean": y.mean(), "positive": y > 0}), first)
    with pytest.raises(ValueError, match="a function has changed"):
        run(lambda y: {"mean": y.sum(), "positive": y > 0})


def test_a_changed_threshold_is_noticed_though_it_seldom_matters(tmp_path):
    options = {"n": 8, "reps": 9, "checkpoint": tmp_path / "study.db"}
    jf.replicate(lambda y: y[0] > 4.5, "1-L", jf.Params(0), **options)
    with pytest.raises(ValueError, match=r"its function is .*4\.5"):
        jf.replicate(lambda y: y[0] > 4.0, "1-L", jf.Params(0), **options)


def test_a_missing_folder_is_reported(tmp_path):
    with pytest.raises(ValueError, match="check its folder"):
        study(checkpoint=tmp_path / "nowhere" / "study.db")
