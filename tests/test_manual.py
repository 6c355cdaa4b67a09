"""What a reader might run: code blocks, examples, replications and an installed copy."""

import re
import runpy
import shlex
import sys

import matplotlib
import pytest
from matplotlib import pyplot

from jaxfrac.cli.main import main
from processes import ROOT, run

matplotlib.use("agg")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMPUTING_MUCH = "README.md", "index.md", "bayes.md", "extending.md"
REPLICATIONS = sorted(
    set((ROOT / "examples/replication").glob("*.py")) - {ROOT / "examples/replication/common.py"}
)


def blocks(page):
    return re.findall(
        r"^```(\w+)[^\n]*\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.optimised] * (page.name in COMPUTING_MUCH))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
    ids=lambda page: page.name,
)
def test_code_blocks_run_and_print_what_is_shown(page, capsys, request, monkeypatch):
    if page.name == "bayes.md":
        pytest.importorskip("numpyro")
    if page.name in ("breaks.md", "bayes.md"):
        monkeypatch.chdir(request.getfixturevalue("data_folder"))
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "console":
            assert [main(shlex.split(line)[2:]) for line in code.splitlines()] == [0] * code.count(
                "$ "
            )
        elif language == "text":
            assert code in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
@pytest.mark.optimised
def test_examples(script, capsys, request, monkeypatch):
    if "JAXFRAC_DATA" in script.read_text():
        request.getfixturevalue("data_folder")
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("script", REPLICATIONS, ids=lambda path: path.name)
@pytest.mark.slow
def test_replications_in_quick_mode(script, monkeypatch, capsys, request):
    if script.stem == "gil_alana_robinson":
        request.getfixturevalue("data_folder")
    monkeypatch.setattr(sys, "argv", [script.name, "--quick"])
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert not stop.value.code, printed
    assert "holds: " in printed


@pytest.mark.slow
def test_the_manual_builds_with_its_formulas(tmp_path):
    run("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path / "site", cwd=ROOT)
    for page in "models", "reference":
        html = (tmp_path / "site" / page / "index.html").read_text(encoding="utf-8")
        assert "<math" in html
        assert 'class="arithmatex"' not in html


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme(source, tmp_path):
    if source == "wheel":
        run("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git checkout")
    target = tmp_path / "installed"
    run(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        target,
        package,
    )
    found = dict(blocks(ROOT / "README.md")[::-1])
    printed = run("-c", found["python"] + "print(jf.__file__)", PYTHONPATH=str(target)).stdout
    assert found["text"] in printed
    assert str(target) in printed
    assert (target / "bin" / "jaxfrac").exists()
