"""The commands and their options. Nothing here loads JAX, so that `--help` answers at once."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from jaxfrac import __version__

AddArgument = Callable[..., argparse.Action]

MEMORY_TESTS = {
    "robinson": "robinson_test",
    "lm": "lm_test",
    "lr": "lr_test",
    "regression": "regression_test",
    "wald": "efficient_wald_test",
    "fdf": "fdf_test",
}
SEASONAL_TESTS = {
    "hegy": "hegy_test",
    "dhf": "dhf_test",
    "canova-hansen": "canova_hansen_test",
    "tam-reinsel": "tam_reinsel_test",
}
STABILITY_TESTS = ("qu", "memory-break")

_COMMANDS = {
    "auto": (
        "choose a model, and say what it finds",
        "jaxfrac auto passengers.csv --forecast 24 --level 0.5 0.8 0.95 --plot fan.png",
        "jaxfrac auto demand.csv --period 24 168 --transform none --plot residuals.png",
    ),
    "test": (
        "test a value of the memory",
        'jaxfrac test m2.csv --log --filter "(1-L)(1-L^12)" --d 1 0.25 --trend ct --ar 1',
        "jaxfrac test gdp.csv --log --filter seasonal --d 1 free free --pvalue simulated",
        "jaxfrac test gdp.csv --log --test hegy --dummies --lags bic",
        "jaxfrac test nile.csv --test qu",
        "jaxfrac test nile.csv --test memory-break --plot dates.png",
    ),
    "fit": (
        "estimate the memory",
        "jaxfrac fit co2.txt --column 4 --filter seasonal --trend ct --forecast 24",
        "jaxfrac fit sunspots.csv --filter cycle --ar 1 --plot spectrum.png",
    ),
    "breaks": (
        "find shifts in the level, jointly with the memory",
        "jaxfrac breaks temperature.csv --ar 1 --max-breaks 3",
    ),
    "confset": (
        "find every memory that a test does not reject",
        "jaxfrac confset cpi.csv --frequency Q --log --filter seasonal --plot set.pdf",
        'jaxfrac confset gdp.csv --filter "(1-L)(1-L^4)" --grid 0 2 0.25 --csv',
    ),
    "power": (
        "simulate a test's size and power",
        'jaxfrac power --filter "1-L^4" --d 1 --true 0.7 0.8 0.9 1 --n 120',
    ),
    "bench": (
        "time typical jobs on this machine, and check their answers",
        "jaxfrac bench",
        "jaxfrac bench --scale 30 --json",
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxfrac: error: {' '.join(message.split())}; see '{self.prog} --help'\n")


def memory(text: str) -> float | None:
    """A number, or None for "free"."""
    return None if text.lower() == "free" else float(text)


def lags(text: str) -> int | str:
    """A count, or the name of a rule."""
    return int(text) if text.lstrip("-").isdecimal() else text


def when(text: str) -> int | str:
    """A date; or a whole number, which is a year or a position."""
    return int(text) if text.isdecimal() else text


def wave(text: str) -> float | str:
    """A period, or "poles"."""
    return text if text == "poles" else float(text)


def _reading(add: AddArgument) -> None:
    add("file", help="CSV, TSV, text columns or xlsx")
    add("--column", help="the value column: its name, or its position from 0")
    add("--start", help="the first period, such as 1980Q1")
    add("--end", help="the last period")
    add("--log", action="store_true", help="take logarithms; forecasts stay in the data's units")
    add(
        "--gaps",
        choices=["drop", "interpolate"],
        help="mend missing values; by default fit, lm and lr integrate them out",
    )
    add("--missing", nargs="+", metavar="CODE", help="codes for missing values, or 'none'")
    add("--frequency", choices=list("YQMD"), help="the rows to use, if the file mixes them")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02 is 1 February")
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--encoding", help="such as cp1251")
    add("--sheet", help="the sheet of a workbook")


def _model(add: AddArgument, command: str) -> None:
    add(
        "--filter",
        help="polynomials such as '(1-L)(1-L^12)' (default: 1-L); 'seasonal' for a factor at each "
        "seasonal frequency; or 'cycle'",
    )
    add(
        "--period",
        type=float,
        help="of 'seasonal' and the dummies (default: from the dates), or of 'cycle' (default: "
        "estimated); or the one at which --test qu looks (default: the long run)",
    )
    add(
        "--trend",
        choices=["n", "c", "ct"],
        default="c",
        help="none, constant (default), or with a trend",
    )
    add("--dummies", action="store_true", help="add seasonal dummies")
    add(
        "--waves",
        nargs="+",
        type=wave,
        metavar="PERIOD",
        help="add a cosine and a sine at each period; 'poles' for the filter's own cycles",
    )
    add("--chebyshev", type=int, metavar="M", help="add a smooth trend of this order")
    add(
        "--breaks",
        nargs="+",
        type=when,
        metavar="DATE",
        help="shift the level, and any slope, from each date on",
    )
    _noise(add)
    estimates = command in ("breaks", "fit")
    add(
        "--restricted",
        action=argparse.BooleanOptionalAction,
        help="the restricted likelihood (default: with any regressor)"
        if estimates
        else "the restricted likelihood, for the lm and lr tests (default: with any regressor "
        "besides a constant)",
    )
    if command == "breaks":
        return
    add(
        "--likelihood",
        choices=["conditional", "exact", "whittle"],
        help="of fit and the lr test (default: conditional)",
    )
    add(
        "--prefilter",
        nargs="+",
        type=float,
        metavar="D",
        help="for each factor, the differences to take before the exact or Whittle likelihood",
    )


def _held(add: AddArgument) -> None:
    add(
        "--period",
        nargs="+",
        type=float,
        help="the observations in each season, or 1 for none (default: from the dates)",
    )
    add("--filter", help="polynomials such as '(1-L)(1-L^12)', 'seasonal' or 'cycle'")
    add("--trend", choices=["n", "c", "ct"], help="none, constant, or with a trend")
    add("--transform", choices=["auto", "log", "none"], help="--log is --transform log")
    _noise(add)


def _noise(add: AddArgument) -> None:
    add("--ar", type=int, metavar="P", help="the autoregressive order of the noise")
    add("--ma", type=int, metavar="Q", help="its moving-average order")
    add("--bloomfield", type=int, metavar="Q", help="Bloomfield noise of this order instead")


def _testing(add: AddArgument, command: str) -> None:
    tests = [*MEMORY_TESTS, *([*SEASONAL_TESTS, *STABILITY_TESTS] if command == "test" else ())]
    add(
        "--test",
        choices=tests,
        default="robinson",
        metavar="NAME",
        help=f"{', '.join(tests)} (default: robinson)",
    )
    if command != "confset":
        add(
            "--d",
            nargs="+",
            type=memory,
            help="the null, a value for each factor; 'free' estimates one",
        )
    add("--alternative", choices=["two-sided", "less", "greater"])
    add("--rigid", action="store_const", const=True, help="move every factor's memory together")
    add("--variant", choices=["centred", "robinson"], help="of Robinson's test")
    add("--lags", type=lags, help="of a regression: a number, schwert, aic or bic")
    add("--cov", choices=["white", "ols"], help="of a regression, or of memory-break")
    add("--pvalue", choices=["asymptotic", "exact", "simulated", "wild"])
    add(
        "--reps",
        type=int,
        help="replications of the "
        f"{'study (default: 10000)' if command == 'power' else 'bootstrap or the simulated null'}",
    )
    add("--seed", type=int)


def _own(add: AddArgument, command: str) -> None:
    def flag(name: str, help: str) -> None:
        add(name, action="store_const", const=True, help=help)

    if command == "test":
        add("--m", type=int, help="the Fourier steps in the band of --test qu")
        add("--date", type=when, help="of --test memory-break (default: searched for)")
        add("--trim", type=float, help="the share of that band or sample which is left out")
        flag("--prewhiten", "take short-run dynamics out before --test qu")
    if command == "breaks":
        add("--max-breaks", type=int, metavar="COUNT", help="the most to look for (default: 5)")
        add("--trim", type=float, help="the shortest regime, as a share (default: 0.05)")
        flag("--robust", "allow for heavy tails in choosing the number of breaks")
    if command == "fit":
        flag("--bias-correction", "remove the bias of many memories in a short sample")
    if command in ("auto", "breaks", "fit"):
        add(
            "--penalty",
            action=argparse.BooleanOptionalAction,
            help="keep persistent noise from standing in for memory (default: on)",
        )
        add(
            "--forecast",
            type=int,
            metavar="STEPS",
            help="also forecast; --csv and --plot then show that",
        )
        add("--level", nargs="+", type=float, help="the forecast's coverages (default: 0.95)")
        add(
            "--uncertainty",
            choices=["innovations", "parameters"],
            help="whether its intervals allow for the error of the estimates (default: "
            f"{'parameters' if command == 'auto' else 'innovations'})",
        )
    if command == "confset":
        add("--level", type=float, default=0.95, help="the coverage (default: 0.95)")
        flag("--troughs", "keep the troughs of the likelihood that a score test accepts")
        add("--grid", nargs=3, type=float, metavar=("FROM", "TO", "STEP"), help="for every factor")
        add(
            "--profile",
            type=int,
            metavar="FACTOR",
            help="an interval for this factor alone, from 0",
        )
    if command == "bench":
        add("--scale", type=int, default=1, help="multiply each job's size; a GPU wants 10 or more")
    if command == "power":
        add("--n", type=int, required=True, help="the length of each series")
        add(
            "--true",
            nargs="+",
            type=float,
            metavar="D",
            help="true values, a full d for each cell (default: the null)",
        )
        add(
            "--noise",
            nargs="+",
            type=float,
            default=(),
            metavar="TAU",
            help="the true noise parameters",
        )
        add("--stationary", action="store_true", help="draw from the stationary process")
        add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")


def build_parser() -> argparse.ArgumentParser:
    """The parser for every command."""

    def settings(summary: str, examples: list[str]) -> dict[str, Any]:
        return {
            "description": f"{summary[0].upper()}{summary[1:]}.",
            "epilog": "examples:\n" + "\n".join(f"  {example}" for example in examples),
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }

    about = "the memory of a series at the long run, the seasons and cycles"
    parser = _Parser(prog="jaxfrac", **settings(about, [text[1] for text in _COMMANDS.values()]))
    parser.add_argument("--version", action="version", version=f"jaxfrac {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command, (summary, *examples) in _COMMANDS.items():
        sub = commands.add_parser(command, help=summary, **settings(summary, examples))
        if command not in ("power", "bench"):
            _reading(sub.add_argument_group("data").add_argument)
        if command == "auto":
            _held(sub.add_argument_group("model (what is not given is chosen)").add_argument)
        elif command != "bench":
            _model(sub.add_argument_group("model").add_argument, command)
        if command in ("test", "confset", "power"):
            _testing(sub.add_argument_group("test").add_argument, command)
        _own(sub.add_argument, command)
        output = sub.add_argument_group("output")
        formats = output.add_mutually_exclusive_group()
        for name in "json", "csv", "html":
            formats.add_argument(
                f"--{name}",
                dest="format",
                action="store_const",
                const=name,
                help=f"print {name.upper()}",
            )
        what = "the test's confidence set, or its dates" if command == "test" else "a plot"
        sub.set_defaults(plot=None)
        if command != "bench":
            output.add_argument(
                "--plot", metavar="FILE", help=f"save {what}, as .png, .pdf or .svg"
            )
    return parser
