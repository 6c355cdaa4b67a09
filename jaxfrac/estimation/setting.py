"""What a fit keeps besides its estimates."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxfrac.data.exog import ExogNames
from jaxfrac.data.labels import Labels
from jaxfrac.forecasting.draws import Estimate
from jaxfrac.model.model import Model
from jaxfrac.model.params import Params
from jaxfrac.report.summary import Summary
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.pytrees import record, static

if TYPE_CHECKING:
    from jaxfrac.estimation.result import Fit


class Choice(Protocol):
    """How a fit's model was chosen, if the user did not give it."""

    @property
    def dynamics(self) -> int | np.ndarray:
        """How many memory and noise parameters each series has."""

    def table(self) -> pd.DataFrame:
        """What was tried."""

    def summarise(self, fit: "Fit", plain: Summary) -> Summary:
        """The fit's summary, with the findings."""


@dataclass(frozen=True)
class FitSetting:
    """What was fitted, and to which data. `memories` and `noises` count what was estimated."""

    model: Model
    likelihood: str
    restricted: bool
    memories: int
    noises: int
    labels: Labels
    exog: ExogNames
    #: The whole differences of an exact fit, if it took any.
    prefilter: tuple[float, ...] | None
    choice: Choice | None = None


class Rival(NamedTuple):
    """The likelihood's second peak, and how far below the first it is: infinity if none."""

    params: Params
    gap: Array


@record
class Blend:
    """Several fits that forecast together, along a first axis, as cases of one larger model."""

    estimates: Estimate
    weights: Array
    model: Model = static()
