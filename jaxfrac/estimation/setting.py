"""What a fit keeps besides its estimates."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxfrac.data.exog import ExogNames
from jaxfrac.data.labels import Labels
from jaxfrac.estimation.diagnostics import LjungBox
from jaxfrac.estimation.intervals.result import Interval
from jaxfrac.estimation.search.space import Directions, Limits, Space
from jaxfrac.forecasting.draws import Estimate
from jaxfrac.model.model import Model
from jaxfrac.model.params import Params
from jaxfrac.report.summary import Summary
from jaxfrac.runtime.pytrees import Array, record, static


class FitFields(Protocol):
    """What tables and summaries read of a `Fit`."""

    @property
    def model(self) -> Model: ...
    @property
    def names(self) -> tuple[str, ...]: ...
    @property
    def params(self) -> Params: ...
    @property
    def stderr(self) -> Params: ...
    @property
    def sandwich_stderr(self) -> Params: ...
    @property
    def loglik(self) -> Array: ...
    @property
    def aic(self) -> Array: ...
    @property
    def bic(self) -> Array: ...
    @property
    def converged(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    @property
    def nobs(self) -> Array: ...
    @property
    def prefilter(self) -> Array | None: ...
    def ljung_box(self) -> LjungBox: ...
    def memory(self) -> Interval: ...


class Choice(Protocol):
    """How a fit's model was chosen, if the user did not give it."""

    @property
    def dynamics(self) -> int | np.ndarray:
        """How many memory and noise parameters each series has."""

    def table(self) -> pd.DataFrame:
        """Return what was tried."""

    def summarise(self, fit: FitFields, plain: Summary) -> Summary:
        """Return the fit's summary, with the findings."""


@dataclass(frozen=True)
class FitSetting:
    """What was fitted, and to which data.

    Attributes:
        directions: The factors whose memory was estimated.
        held: The noise parameters that were not.
        penalised: Whether persistent noise was penalised.
        prefilter: The whole differences of an exact fit, if it took any.
        points: How many frequencies an exact fit found its autocovariances from.
    """

    model: Model
    likelihood: str
    restricted: bool
    labels: Labels
    exog: ExogNames
    directions: Directions
    held: tuple[int, ...] = ()
    penalised: bool = False
    prefilter: tuple[float, ...] | None = None
    points: int = 0
    choice: Choice | None = None

    @property
    def dynamics(self) -> int:
        """How many memory and noise parameters were estimated."""
        return len(self.directions) + self.model.noise.size - len(self.held)


class Rival(NamedTuple):
    """The likelihood's second peak, and how far below the first it is: infinity if none."""

    params: Params
    gap: Array


@record
class Blend:
    """Several fits that forecast together, along a first axis, as cases of one larger model.

    Attributes:
        spaces: Which of that model's memories and noise parameters each of them estimates.
        cycles: How many cycles of unknown frequency each has.
        to_chosen: The matrix from that model's parameters to the nearest ones of the chosen model.
        limits: The memory that each series' draws must keep within, if any.
    """

    estimates: Estimate
    weights: Array
    spaces: Space
    cycles: np.ndarray
    to_chosen: np.ndarray
    limits: Limits | None
    model: Model = static()
