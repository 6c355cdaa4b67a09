"""What the public functions take."""

from collections.abc import Sequence
from os import PathLike
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

#: One series or many. Time is the last axis of an array, and the index of a pandas object.
SeriesLike: TypeAlias = ArrayLike | pd.Series | pd.DataFrame
#: Regressors, with a row for each observation.
ExogLike: TypeAlias = ArrayLike | pd.Series | pd.DataFrame
#: A memory parameter for each factor, along the last axis. None leaves one to be estimated.
MemoryLike: TypeAlias = ArrayLike | Sequence[float | None] | Sequence[Sequence[float | None]]
#: A whole number or a JAX key.
SeedLike: TypeAlias = int | np.integer | np.ndarray | jax.Array
FilePath: TypeAlias = str | PathLike[str]
#: Values with time last, or a pandas object if the series was one.
Labelled: TypeAlias = np.ndarray | jax.Array | pd.Series | pd.DataFrame
