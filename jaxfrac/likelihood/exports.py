"""The likelihoods that `fit` knows by name."""

from typing import Literal, TypeAlias

from jaxfrac.likelihood.base import Likelihood
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.exact import Exact
from jaxfrac.likelihood.whittle import Whittle

LikelihoodName: TypeAlias = Literal["conditional", "whittle", "exact"]
LIKELIHOODS: dict[str, type[Likelihood]] = {
    "conditional": Conditional,
    "whittle": Whittle,
    "exact": Exact,
}
