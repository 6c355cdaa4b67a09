"""A fit's impulse response, and how long a shock takes to halve."""

import numpy as np

from jaxfrac.estimation.intervals.result import Interval
from jaxfrac.report import text
from jaxfrac.report.summary import Summary
from jaxfrac.runtime.arrays import Array
from jaxfrac.runtime.pytrees import record, static


@record
class ImpulseResponse(Interval):
    """The response to a unit shock at the lags 0, 1, ..., with a band that holds at each lag on its
    own. The fields are those of an `Interval`, with a quantity for each lag.

    Attributes:
        cumulative: Whether it is the running sum of the responses.
    """

    #: The longest period of the model, within which a response that has fallen may come back.
    _period: Array
    cumulative: bool = static()

    def _last_crossing(self, size: Array) -> Array:
        xp, steps = self._xp, size.shape[-1]
        last = xp.where(size >= 0.5, np.arange(steps), 0).max(-1, keepdims=True)
        before, after = (
            xp.take_along_axis(size, xp.minimum(last + i, steps - 1), -1)[..., 0] for i in (0, 1)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            crossing = last[..., 0] + (before - 0.5) / (before - after)
        crossing = xp.where(last[..., 0] + self._period < steps, crossing, np.inf)
        found: Array = xp.where(xp.isnan(size).any(-1), np.nan, crossing)
        return found[()]

    @property
    def half_life(self) -> Array:
        """The lag after which the response stays under 1/2 in size, interpolated between lags. It
        is infinite unless that happens at least a period of the model before the last step."""
        return self._last_crossing(self._xp.abs(self.estimate))

    @property
    def half_life_interval(self) -> Array:
        """The half-lives of the least and the greatest size in the band, along a last axis."""
        xp = self._xp
        least = xp.maximum(xp.maximum(self.lower, -self.upper), 0)
        greatest = xp.maximum(-self.lower, self.upper)
        ends: Array = xp.stack([self._last_crossing(least), self._last_crossing(greatest)], -1)
        return ends

    def summary(self) -> Summary:
        plain = super().summary()
        facts = dict(plain.facts)
        if not np.ndim(self.half_life):
            life, low, high = (
                "beyond the steps shown" if np.isinf(value) else text.number(value)
                for value in (self.half_life, *self.half_life_interval)
            )
            facts["Half-life"] = life if low == high else f"{life} ({low} to {high})"
        title = "Cumulative impulse response" if self.cumulative else "Impulse response"
        return Summary(title, facts, plain.tables, plain.notes)
