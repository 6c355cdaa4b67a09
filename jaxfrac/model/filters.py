"""Filters: products of unit-root polynomials, each raised to its own memory parameter."""

import functools
import math
import numbers
from typing import Any

import numpy as np

from jaxfrac.model import notation, weights
from jaxfrac.model.factors import Factor, Piece, factorise, gegenbauer, group_equal, is_identified
from jaxfrac.runtime import checks
from jaxfrac.runtime.batching import map_batch, rows
from jaxfrac.runtime.blocks import check_storable
from jaxfrac.runtime.precision import is_traced, precise
from jaxfrac.runtime.pytrees import Bound
from jaxfrac.runtime.series import as_series


class Filter:
    """A product of polynomials in the lag operator with all their roots on the unit circle.

    Each top-level bracket of the text is a factor with one memory parameter, in the order
    written. `len(f)` counts them, and `f * g` joins two filters.

    Args:
        text: For example `"1-L^4"`, `"(1-L)(1+L)(1+L^2)"` or `"1-2cos(pi/6)L+L^2"`.

    Examples:
        >>> import jaxfrac as jf
        >>> jf.Filter("1-L").coefficients(0.5, 4)
        array([ 1.    , -0.5   , -0.125 , -0.0625])
    """

    __slots__ = ("_factors", "_hash")
    _factors: tuple[Factor, ...]
    _hash: int

    def __init__(self, text: "str | Filter") -> None:
        if not isinstance(text, str | Filter):
            raise ValueError(
                f"A filter must be text such as '(1-L)(1-L^12)', or come from seasonal() or "
                f"cycle(); got {text!r:.60}."
            )
        self._factors = _read(text) if isinstance(text, str) else text._factors
        self._hash = hash(self._factors)

    def __len__(self) -> int:
        return len(self._factors)

    def __mul__(self, other: "str | Filter") -> "Filter":
        return _join(self._factors + Filter(other)._factors)

    def __rmul__(self, other: str) -> "Filter":
        return Filter(other) * self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Filter) and self._factors == other._factors

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return _join, (self._factors,)

    def __str__(self) -> str:
        return "".join(f"({name})" for name in self.names)

    def __repr__(self) -> str:
        return f"Filter({str(self)!r})"

    @property
    def names(self) -> tuple[str, ...]:
        """Each factor as text, in the order of `d`. Unknown frequencies are g1, g2, ..."""
        count = iter(range(1, len(self) + 1))
        return tuple(f.text.format(next(count)) if f.unknown else f.text for f in self._factors)

    @precise
    def coefficients(self, d: Any, n: int, frequencies: Any = ()) -> Any:
        """The first n coefficients of the filter at memory `d`.

        Args:
            d: A memory parameter for each factor along the last axis; leading axes are a batch.
            n: How many coefficients.
            frequencies: The frequency of each `cycle()` that was left without one.
        """
        n = checks.whole("n", n, 1)
        check_storable(64 * n, f"{n:,} coefficients and their FFTs", "Ask for fewer.")
        arguments = rows(self._memory(d)), rows(self._frequencies(frequencies))
        checks.common_shape(d=arguments[0].shape, frequencies=arguments[1].shape)
        return _checked(map_batch(Bound(weights.weights, self._factors, n), *arguments, cost=n))

    @precise
    def apply(self, y: Any, d: Any, frequencies: Any = ()) -> Any:
        """Filter `y`, taking it as zero before the sample. `apply(u, -d)` undoes it.

        The cost is O(n log n). The result has the labels of `y`, and its missing ends.
        """
        values, labels = as_series(y)
        series, memory, cycles = map(
            rows, (values, self._memory(d), self._frequencies(frequencies))
        )
        checks.common_shape(y=series.shape, d=memory.shape, frequencies=cycles.shape)
        kernel = Bound(weights.filtered, self._factors)
        result = map_batch(kernel, series, memory, cycles, cost=values.shape[-1])
        return labels.restore(_checked(result))

    @precise
    def information(self, frequencies: Any = ()) -> Any:
        r"""The asymptotic information about `d` in one observation, for white noise.

        This is $\sum_j \omega_j \omega_j'$ in closed form, where $-\omega_{ij}$ is the coefficient
        of $L^j$ in $\log p_i(L)$.
        """
        kernel = Bound(weights.information, self._factors)
        return map_batch(kernel, rows(self._frequencies(frequencies)), cost=len(self) ** 2)

    @property
    def _unknown(self) -> tuple[int, ...]:
        return tuple(i for i, factor in enumerate(self._factors) if factor.unknown)

    @property
    def _first_lag(self) -> int:
        """The lag by which every factor has begun to act."""
        return max(min(piece.stride for piece in factor.pieces) for factor in self._factors)

    def _meaning(self) -> str:
        return f"one memory parameter for each factor of {str(self)[:80]}"

    def _memory(self, d: Any) -> Any:
        return checks.vectors("d", d, len(self), self._meaning())

    def _frequencies(self, frequencies: Any) -> Any:
        meaning = "one for each cycle() without a frequency"
        values = checks.vectors("frequencies", frequencies, len(self._unknown), meaning)
        if not is_traced(values) and (outside := (values <= 0) | (values >= math.pi)).any():
            raise ValueError(
                f"frequencies must lie strictly between 0 and pi, not at {values[outside][0]:g}. "
                "For a period p pass 2*pi/p; for 0 and pi use the factors 1-L and 1+L."
            )
        return values

    def _require_known(self, purpose: str) -> None:
        if self._unknown:
            raise ValueError(
                f"{purpose} needs every frequency, but the filter has a cycle() without one. Give "
                "it, as in cycle(period=11), or estimate it with fit()."
            )


@functools.lru_cache(64)
def poles(filter: Filter) -> np.ndarray:
    """The distinct known frequencies, in [0, pi], at which some factor is zero."""
    return group_equal(np.concatenate([factor.roots()[0] for factor in filter._factors]))[0]


def memory_at_poles(filter: Filter, d: np.ndarray) -> np.ndarray:
    """The total memory at each of `poles`, for each row of d. Factors may share a root."""
    roots = [factor.roots() for factor in filter._factors]
    owners = np.repeat(np.arange(len(roots)), [len(frequencies) for frequencies, _ in roots])
    frequencies, multiplicities = map(np.concatenate, zip(*roots, strict=True))
    distinct, pole = group_equal(frequencies)
    total = np.zeros((len(distinct), len(d)))
    np.add.at(total, pole, (d[:, owners] * multiplicities).T)
    return total.T


def _checked(result: Any) -> Any:
    if not is_traced(result) and not np.isfinite(result).all():
        raise ValueError("The filter overflowed at this d; use a d nearer to zero.")
    return result


def _identified(factors: tuple[Factor, ...]) -> tuple[Factor, ...]:
    if not is_identified(factors):
        raise ValueError(
            f"The filter {''.join(f'({factor.text})' for factor in factors)[:80]} is not "
            "identified: one factor is a product of powers of the others, so their memory "
            "parameters cannot be told apart. Remove that factor."
        )
    return factors


@functools.lru_cache(256)
def _read(text: str) -> tuple[Factor, ...]:
    polynomials = [tuple(p.items()) for p in notation.parse(text)]
    distinct = {p: factorise(dict(p)) for p in dict.fromkeys(polynomials)}
    return _identified(tuple(distinct[p] for p in polynomials))


def _join(factors: tuple[Factor, ...]) -> Filter:
    joined = object.__new__(Filter)
    joined._factors, joined._hash = _identified(factors), hash(factors)
    return joined


def seasonal(period: int) -> Filter:
    """The factors of `1 - L^period`, one for each seasonal frequency, ascending from 0.

    Examples:
        >>> import jaxfrac as jf
        >>> jf.seasonal(4)
        Filter('(1-L)(1+L^2)(1+L)')
    """
    period = checks.whole("period", period, 1, notation.MAX_DEGREE)
    return _join(tuple(gegenbauer(2 * math.pi * j / period) for j in range(period // 2 + 1)))


def as_frequency(frequency: Any) -> float:
    """A plain number in [0, pi]."""
    if is_traced(frequency):
        raise ValueError(
            "frequency must be a plain number. To differentiate in it, use cycle() and pass the "
            "value as frequencies=[g]."
        )
    value = checks.finite("frequency", frequency)
    if value.ndim:
        raise ValueError("frequency must be one number; multiply cycles to have several.")
    if not 0 <= value <= math.pi + 1e-12:
        hint = f" If {value:g} is a period, use 2*pi/{value:g} or cycle(period={value:g})."
        hint = hint if value > 0 else " Use a positive one."
        raise ValueError(f"frequency={value:g} is outside [0, pi] radians per observation.{hint}")
    return math.pi if value > math.pi - 1e-12 else float(value)


def cycle(frequency: float | None = None, *, period: float | None = None) -> Filter:
    """A Gegenbauer factor `1 - 2 cos(g) L + L^2`; at 0 it is `1-L`, and at pi `1+L`.

    Args:
        frequency: g, in radians per observation. With neither argument it is unknown: `fit`
            estimates it, and other functions take it as `frequencies`.
        period: The length of the cycle in observations, `2 pi / g`.
    """
    if period is not None:
        if frequency is not None:
            raise ValueError("cycle() takes a frequency or a period, not both; drop one.")
        if not isinstance(period, numbers.Real) or not period >= 2:
            raise ValueError(f"period must be at least 2 observations, not {period!r}.")
        frequency = 2 * math.pi / period
    if frequency is None:
        return _join((Factor((Piece(None),), "1-2cos(g{})L+L^2"),))
    return _join((gegenbauer(as_frequency(frequency)),))
