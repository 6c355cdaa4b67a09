"""The likelihoods that `fit` knows by name."""

from typing import Literal, NamedTuple, TypeAlias

from jaxfrac.likelihood.base import Likelihood
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.exact import Exact, RestrictedExact
from jaxfrac.likelihood.restricted import Restricted
from jaxfrac.likelihood.whittle import Whittle


class Forms(NamedTuple):
    """A likelihood, and its restricted form if it has one."""

    plain: type[Likelihood]
    restricted: type[Likelihood] | None = None


LikelihoodName: TypeAlias = Literal["conditional", "whittle", "exact"]
LIKELIHOODS = {
    "conditional": Forms(Conditional, Restricted),
    "whittle": Forms(Whittle),
    "exact": Forms(Exact, RestrictedExact),
}
