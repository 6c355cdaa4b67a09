"""Which memory parameters a test restricts, and against what."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from jaxfrac.data import checks
from jaxfrac.estimation.search.space import Directions, incidence

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]


@dataclass(frozen=True)
class Hypothesis:
    """`free` marks the factors whose memory is estimated; the others are tested."""

    free: tuple[bool, ...]
    rigid: bool = False
    alternative: Alternative = "two-sided"

    def __post_init__(self) -> None:
        checks.option("alternative", self.alternative, Alternative)
        object.__setattr__(self, "rigid", checks.flag("rigid", self.rigid))
        if all(self.free):
            raise ValueError("d is None for every factor, so nothing is tested; use fit().")
        if self.alternative != "two-sided" and self.df > 1:
            raise ValueError(
                f"alternative={self.alternative!r} needs one tested parameter, but there are "
                f"{self.df}. Use rigid=True, or leave the others free with None in d."
            )

    @property
    def estimated(self) -> Directions:
        return tuple((i,) for i, free in enumerate(self.free) if free)

    @property
    def tested(self) -> Directions:
        factors = tuple(i for i, free in enumerate(self.free) if not free)
        return (factors,) if self.rigid else tuple((i,) for i in factors)

    @property
    def df(self) -> int:
        return len(self.tested)

    @property
    def basis(self) -> np.ndarray:
        """The directions in which d can leave the null: the estimated ones, then the tested."""
        return incidence(self.estimated + self.tested, len(self.free))
