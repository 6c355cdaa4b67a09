"""The atlas's figures as a table, a picture and a verdict."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from designs import CLASSICAL, TESTS, Design
from trials import HONEST, MARGIN

DESIGN = list(Design._fields)
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#777777"


def is_off(figures: pd.DataFrame) -> pd.Series:
    """Which figures lie outside their range by more than Monte Carlo error."""
    outside = np.maximum(figures.low - figures.value, figures.value - figures.high)
    return outside >= MARGIN * figures.stderr


def is_warned(figures: pd.DataFrame) -> pd.Series:
    """Whether the result named a remedy for what is wrong in the design."""
    variance = (figures.noise == "GARCH") & figures.advice.str.contains("assumes")
    past = ~figures.specified & figures.advice.str.contains("seasons|waves|trend")
    return variance | past | figures.advice.str.contains("pvalue|restricted")


def is_mended(figures: pd.DataFrame) -> pd.Series:
    """Whether the result named a remedy, and that was measured on the design and is not off."""
    good, keys = (
        figures[(figures.remedy != "none") & ~is_off(figures)],
        ["method", "quantity", *DESIGN],
    )
    mended = set(good[[*keys, "remedy"]].itertuples(index=False, name=None))
    rows = figures[[*keys, "advice"]].fillna("").itertuples(index=False, name=None)
    named = [any((*key, each) in mended for each in advice.split()) for *key, advice in rows]
    return pd.Series(named, figures.index)


def misses(figures: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The figures that break each promise."""
    figures = figures.reset_index(drop=True)
    off, remedied = is_off(figures), figures.remedy != "none"
    oversized = figures.method.isin(TESTS) & ~remedied & (figures.value > figures.high)
    targeted = off & figures.target & ~remedied & ~is_mended(figures)
    return {
        "lm_test and fit meet their targets, or name a remedy that does": figures[targeted],
        "a test that rejects too often says so": figures[off & oversized & ~is_warned(figures)],
        "the remedies mend the designs that they were tried on": figures[off & remedied],
    }


def verdict(figures: pd.DataFrame) -> bool:
    """Print what holds and what does not, and return whether everything does."""
    found = misses(figures)
    for promise, broken in found.items():
        print(f"\n{'FAILS' if len(broken) else 'holds'}: {promise}")
        if len(broken):
            columns = ["method", *DESIGN, "quantity", "value", "stderr"]
            print(broken[columns].round(3).to_string(index=False))
    return not any(map(len, found.values()))


def _usual(figures: pd.DataFrame) -> pd.DataFrame:
    """The defaults' figures, in the designs that the targets are for."""
    return figures[figures.within & (figures.remedy == "none")]


def _ranges(group: pd.DataFrame) -> pd.Series:
    def span(values: pd.Series) -> str:
        digits = 3 if group.name[1] == "bias" else 1
        return f"{values.min():.{digits}f} to {values.max():.{digits}f}" if len(values) else ""

    worst = group.loc[(group.value - (group.low + group.high) / 2).abs().idxmax()]
    return pd.Series(
        {
            "designs": len(group),
            "white": span(group.value[group.noise == "white"]),
            "AR(1), t(5)": span(group.value[group.noise.isin(["AR(1)", "t(5)"])]),
            "GARCH": span(group.value[group.noise == "GARCH"]),
            "most failed": round(group.failed.max(), 1),
            "worst": "; ".join(str(worst[name]) for name in DESIGN),
        }
    )


def show(figures: pd.DataFrame, power: pd.DataFrame) -> None:
    """Print the range of each method's figures, what the remedies mend, and the power."""
    holed = figures.gaps != "none"
    named = figures.assign(method=figures.method + np.where(holed, ", gaps", ""))
    ranges = _usual(named).groupby(["method", "quantity"], sort=False).apply(_ranges)
    print("Size at 5% and coverage of 95%, in percent, and bias\n", ranges.to_string(), sep="\n")
    exposed = figures[~figures.specified & (figures.method == "lm")].value
    print(f"\nWith a past and no regressor at a pole, lm_test's size reaches {exposed.max():.1f}.")
    before, after = (figures[(figures.remedy == "none") == side] for side in (True, False))
    mended = after.merge(before, on=["method", "quantity", *DESIGN], suffixes=("", " before"))
    columns = ["method", *DESIGN, "quantity", "value before", "remedy", "value"]
    print("\nDesigns that are off, before and after a remedy\n")
    print(mended[columns].round(3).to_string(index=False))
    print("\nSize-adjusted power at n = 240, when every d is 0.8 and the null is 1\n")
    table = power.pivot_table("power", "method", "design", sort=False)
    print(table.to_string(float_format="{:.0f}".format, na_rep=""))


def _strips(ax, rows: dict[str, pd.DataFrame], band: tuple[float, float], label: str) -> None:
    jitter = np.random.default_rng(0)
    ax.axvspan(*band, color=GREY, alpha=0.15, linewidth=0)
    for place, row in enumerate(rows.values()):
        colours = np.where(row.noise == "GARCH", ORANGE, BLUE)
        spread = place + jitter.uniform(-0.3, 0.3, len(row))
        ax.scatter(row.value.clip(lower=ax.get_xlim()[0]), spread, 5, colours, alpha=0.5, lw=0)
    ax.set_yticks(range(len(rows)), list(rows))
    ax.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
    ax.spines[["top", "right"]].set_visible(False)


def picture(figures: pd.DataFrame) -> Figure:
    """A dot for each design: the sizes of the tests, and the bias and coverage of `fit`."""
    figures, figure = _usual(figures), Figure((10, 5.6), layout="constrained")
    axes = figure.subplot_mosaic([["size", "bias"], ["size", "coverage"]], width_ratios=[3, 2])
    axes["size"].set(xscale="log", xlim=(0.5, 100))
    axes["size"].set_xticks(ticks := [1, 2.5, 5, 7.5, 20, 50, 100], map(str, ticks))
    sizes = {name: figures[figures.method == name] for name in (*TESTS, *CLASSICAL)}
    _strips(axes["size"], sizes, HONEST, "true nulls rejected at 5%, in percent")
    axes["size"].set_title("Tests: constant variance in blue, GARCH in orange", loc="left")
    fits = figures[(figures.method == "fit") & figures.target]
    for name, label in ("bias", "bias of d"), ("coverage", "coverage of 95% intervals"):
        rows = fits[fits.quantity == name]
        band = rows.low.min(), rows.high.max()
        margin = (band[1] - band[0]) / 4
        axes[name].set_xlim(min(rows.value.min(), band[0]) - margin, band[1] + margin)
        _strips(axes[name], dict(list(rows.groupby("filter", sort=False))), band, label)
    axes["bias"].set_title("fit, with white noise", loc="left")
    return figure
