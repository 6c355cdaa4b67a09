"""The public interface is frozen. To add to it: python tests/test_interface.py."""

import dataclasses
import inspect
from pathlib import Path

import jaxfrac as jf
from jaxfrac.cli.arguments import build_parser

PINNED = Path(__file__).parent / "fixtures/interface.txt"


def arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, p in enumerate(parameters):
        place = {p.KEYWORD_ONLY: "keyword", p.VAR_KEYWORD: "any"}.get(p.kind, position)
        default = (
            "" if p.default is p.empty else "=" + getattr(p.default, "__name__", repr(p.default))
        )
        yield f"{name}({place}: {p.name}{default})"


def interface():
    public = {name: getattr(jf, name) for name in jf.__all__}
    public |= {f"plots.{name}": getattr(jf.plots, name) for name in jf.plots.__all__}
    for name, item in public.items():
        yield name
        if not hasattr(item, "summary"):
            yield from arguments(name, item)
        if inspect.isclass(item):
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            for member in {*dir(item), *(field.name for field in fields)}:
                if not member.startswith("_"):
                    yield f"{name}.{member}"
                    if inspect.isfunction(method := getattr(item, member, None)):
                        yield from arguments(f"{name}.{member}", method)
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (f"jaxfrac {command} {flag}" for flag in parser._option_string_actions)


def test_nothing_is_taken_away_and_nothing_slips_in():
    now, pinned = set(interface()), set(PINNED.read_text().splitlines())
    assert now <= pinned
    # An argument that was required may become optional.
    assert {line for line in pinned - now if line.replace(")", "=None)") not in now} == set()


def test_every_public_name_is_in_the_reference_and_known_to_type_checkers():
    reference = (PINNED.parents[2] / "docs/reference.md").read_text().splitlines()
    source = Path(jf.__file__).with_name("exports.py").read_text()
    for name in jf.__all__:
        assert f"::: jaxfrac.{name}" in reference
        assert f"{name} as {name}" in source


if __name__ == "__main__":
    kept = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("\n".join(sorted({*kept, *interface()})) + "\n")
