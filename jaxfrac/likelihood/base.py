"""What the two likelihoods have in common, so that optimisers and tests can take either."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from jaxfrac.model.model import Model
from jaxfrac.model.noise import Autocovariances


class Point(NamedTuple):
    """Parameters relative to a filtered sample. `shift` is the memory that is left in it; None
    means zero and spares the filtering."""

    shift: Any
    frequencies: Any
    tau: Any


class Linearised(NamedTuple):
    """Row t of `slopes * errors[:, None]` is the score of term t, and `slopes' slopes` estimates
    the information from first derivatives alone."""

    slopes: jax.Array
    errors: jax.Array


class Likelihood(Protocol):
    """A likelihood of one series, with the regression and the variance concentrated out."""

    @property
    def model(self) -> Model: ...

    @property
    def count(self) -> Any:
        """The number of observations that it is worth."""

    def loss(self, point: Point) -> jax.Array:
        """Minus the log-likelihood per observation, up to a constant."""

    def linearise(self, point_at: Callable[[jax.Array], Point], x: jax.Array) -> Linearised:
        """Derivatives in x, where the parameters are `point_at(x)`."""

    def autocovariances(self, point: Point) -> Autocovariances:
        """Those of what is left once the memory and the regressors are taken out."""
