"""A fit's estimates as tables."""

import numpy as np
import pandas as pd

from jaxfrac.data.datasets import Dataset, dataset
from jaxfrac.data.labels import Labels
from jaxfrac.estimation.intervals.quantities import as_vector
from jaxfrac.estimation.intervals.result import Interval
from jaxfrac.estimation.setting import FitFields
from jaxfrac.report import text
from jaxfrac.runtime.pytrees import Array
from jaxfrac.runtime.status import status_names


def frequency_names(fit: FitFields) -> list[str]:
    """Return what tables call the estimated frequencies."""
    return [f"g{i + 1}" for i in range(np.shape(fit.params.frequencies)[-1])]


def by_parameter(fit: FitFields, interval: Interval | None) -> pd.DataFrame:
    """Return a row for each parameter, with the normal interval unless another is given."""
    estimate, stderr = as_vector(fit.params), as_vector(fit.stderr)
    table = {
        "estimate": estimate,
        "stderr": stderr,
        "sandwich_stderr": as_vector(fit.sandwich_stderr),
        "lower": estimate - text.Z95 * stderr,
        "upper": estimate + text.Z95 * stderr,
    }
    if interval is not None:
        table |= {"lower": interval.lower, "upper": interval.upper}
        table |= {"main_lower": interval.main[:, 0], "main_upper": interval.main[:, 1]}
    frame = pd.DataFrame(table, index=pd.Index(fit.names, name="parameter"))
    for name, value in zip(frequency_names(fit), fit.params.frequencies, strict=True):
        frame.loc[name, "estimate"] = value
    return frame


def by_series(fit: FitFields, labels: Labels, interval: Interval | None) -> pd.DataFrame:
    """Return a row for each series of a batch, with the ends of any `interval` last."""
    table = labels.frame(np.shape(fit.loglik))
    table |= text.columns("", fit.names, as_vector(fit.params))
    table |= text.columns("", frequency_names(fit), fit.params.frequencies)
    table |= text.columns("", [f"stderr[{name}]" for name in fit.names], as_vector(fit.stderr))
    for name in "loglik", "aic", "bic", "nobs", "on_boundary":
        table[name] = np.ravel(getattr(fit, name))
    table["status"] = status_names(fit.status)
    if interval is not None:
        table |= interval_columns(interval.names, np.stack([interval.lower, interval.upper], -1))
    return pd.DataFrame(table)


def interval_columns(names: tuple[str, ...], ends: Array) -> dict[str, np.ndarray]:
    """Return two columns for each name, from a batch of (names, 2)."""
    headings = [f"{side}[{name}]" for name in names for side in ("lower", "upper")]
    return text.columns("", headings, ends)


def as_dataset(fit: FitFields, labels: Labels) -> Dataset:
    """Return the estimates and their standard errors over the series' coordinates."""
    k, estimate, stderr = len(fit.model.filter), as_vector(fit.params), as_vector(fit.stderr)
    variables: dict[str, Array] = {"d": fit.params.d, "d_stderr": fit.stderr.d}
    for i, name in enumerate(fit.names[k:], k):
        variables |= {name: estimate[..., i], f"{name}_stderr": stderr[..., i]}
    cycles = np.moveaxis(np.asarray(fit.params.frequencies), -1, 0)
    variables |= dict(zip(frequency_names(fit), cycles, strict=True))
    for name in "loglik", "aic", "bic", "nobs", "converged", "on_boundary":
        variables[name] = getattr(fit, name)
    return dataset(labels, fit.status, variables, "start", ("factor", fit.model.filter.names))
