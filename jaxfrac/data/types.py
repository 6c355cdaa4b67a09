"""What the public functions take."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias, Union

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import xarray as xr
    from narwhals.typing import IntoFrame

#: A data frame of pandas, polars, pyarrow or any other library that narwhals knows.
TableLike: TypeAlias = Union[pd.DataFrame, "IntoFrame"]
#: One series or many. Time is the last axis of an array; a table's columns are series; an xarray
#: has a dimension for time.
SeriesLike: TypeAlias = Union[ArrayLike, pd.Series, TableLike, "xr.DataArray", "xr.Dataset"]
#: Regressors, with a row for each observation.
ExogLike: TypeAlias = SeriesLike
#: A memory parameter for each factor, along the last axis. None leaves one to be estimated.
MemoryLike: TypeAlias = ArrayLike | Sequence[float | None] | Sequence[Sequence[float | None]]
#: A whole number or a JAX key.
SeedLike: TypeAlias = int | np.integer | np.ndarray | jax.Array
FilePath: TypeAlias = str | PathLike[str]
#: Values with time last, or with the labels of the series if it had any.
Labelled: TypeAlias = Union[np.ndarray, jax.Array, pd.Series, pd.DataFrame, "xr.DataArray"]
