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

    def chosen(self, restricted: bool) -> type[Likelihood]:
        """The restricted form if it is wanted and there is one, and otherwise the plain one."""
        return self.restricted if restricted and self.restricted else self.plain


LikelihoodName: TypeAlias = Literal["conditional", "whittle", "exact"]
LIKELIHOODS = {
    "conditional": Forms(Conditional, Restricted),
    "whittle": Forms(Whittle),
    "exact": Forms(Exact, RestrictedExact),
}
