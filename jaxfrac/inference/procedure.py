"""What a test of memory must supply. The driver adds everything that the tests share."""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax

from jaxfrac.inference.hypothesis import Hypothesis
from jaxfrac.likelihood.conditional import Conditional
from jaxfrac.likelihood.restricted import time_domain
from jaxfrac.likelihood.score import Statistic
from jaxfrac.model.model import Model
from jaxfrac.model.noise import Noise
from jaxfrac.model.sample import Sample


class Outcome(NamedTuple):
    """A statistic, the noise parameters under the null, and details such as the lags used."""

    statistic: Statistic
    tau: jax.Array
    details: dict[str, jax.Array] | None = None


@dataclass(frozen=True)
class Procedure:
    """A test with its options settled. Instances are hashable and key the compiled code."""

    model: Model
    hypothesis: Hypothesis
    #: Whether its time-domain likelihood, which also estimates any free memory, is restricted.
    restricted: bool = field(default=False, kw_only=True)

    #: Whether d may leave some memory to be estimated.
    composite: ClassVar[bool] = True
    #: Whether the test works from the periodogram, and checks that for a perfect fit itself.
    spectral: ClassVar[bool] = False
    #: Whether fitting deterministic terms makes it reject too often in short samples.
    upset_by_trends: ClassVar[bool] = False

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def noise(self) -> Noise:
        """The model that an outcome's `tau` belongs to."""
        return self.model.noise

    def needs(self, n: int, regressors: int) -> int:
        """The observations required; any number up to n means that n will do."""
        parameters = regressors + len(self.hypothesis.basis) + self.noise.size
        return self.model.filter._first_lag + parameters + 2

    def likelihood(self, sample: Sample) -> Conditional:
        """The sample's likelihood in the time domain."""
        return time_domain(sample, self.model, self.restricted)

    def run(self, sample: Sample, x: jax.Array, *inputs: jax.Array) -> Outcome:
        """Test a sample that was filtered at the null, and has least-squares residuals x."""
        raise NotImplementedError

    @property
    def has_ratio(self) -> bool:
        """Whether z is a ratio of quadratic forms, and so has an exact distribution."""
        return False

    def ratio(self, sample: Sample) -> tuple[jax.Array, jax.Array]:
        """Weights a, b with z = (a @ periodogram) / (b @ periodogram)."""
        raise NotImplementedError

    @property
    def robust(self) -> bool:
        """Whether the asymptotic p-value allows for heteroskedasticity."""
        return False

    def advice(self, n: int, regressors: int) -> list[str]:
        """Notes on why the asymptotic p-value may mislead here. The thresholds are where the
        size left 2-8% in examples/replication/comparison.py."""
        if self.upset_by_trends and regressors > 1 and n < 250:
            return [
                "Fitting a trend or dummies to a sample this short biases the memory downwards, "
                "and this test then rejects too often. Use pvalue='simulated', or lm_test."
            ]
        return []
