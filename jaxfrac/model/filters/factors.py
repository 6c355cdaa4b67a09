"""Factors of a filter, broken into pieces whose fractional powers have a closed form."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxfrac.model.filters.notation import Polynomial, write

MAX_REAL_DEGREE = 200
_MAX_PEELS = 200


class Piece(NamedTuple):
    """(1 - 2 cos(angle) L^stride + L^(2 stride))^power, with 1 -/+ L^stride at angles 0 and pi.

    An angle of None is a frequency still to be given or estimated.
    """

    angle: float | None
    stride: int = 1
    power: int = 1

    @property
    def paired(self) -> bool:
        """Whether the piece is quadratic, with a conjugate pair of roots in L^stride."""
        return self.angle not in (0.0, math.pi)


@dataclass(frozen=True)
class Factor:
    """A polynomial with one memory parameter."""

    pieces: tuple[Piece, ...]
    text: str = field(compare=False)

    @property
    def unknown(self) -> bool:
        """Whether this is a cycle without a frequency."""
        return self.pieces[0].angle is None

    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequencies in [0, pi] of the roots, ascending, and their multiplicities."""
        angles, powers = [np.empty(0)], [np.empty(0)]
        for piece in self.pieces:
            if piece.angle is not None:
                turns = 2 * math.pi * np.arange(piece.stride)
                for sign in (1, -1)[: 1 + piece.paired]:
                    found = (turns + (sign * piece.angle) % (2 * math.pi)) / piece.stride
                    angles.append(found[found < math.pi + 1e-12])
                    powers.append(np.full(len(angles[-1]), piece.power))
        frequencies, group = group_equal(np.concatenate(angles))
        counts = np.bincount(group, np.concatenate(powers), len(frequencies))
        return np.minimum(frequencies[counts != 0], math.pi), counts[counts != 0]


Factors = tuple[Factor, ...]


def group_equal(frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct frequencies, up to rounding, and which of them each one is."""
    order = np.argsort(frequencies)
    new = np.diff(frequencies[order], prepend=-1.0) > 1e-10
    group = np.empty(len(order), int)
    group[order] = np.cumsum(new) - 1
    return frequencies[order][new], group


def _fraction_of_pi(angle: float) -> Fraction | None:
    fraction = Fraction(angle / math.pi).limit_denominator(10_000)
    return fraction if abs(math.pi * fraction - angle) < 1e-12 else None


def write_frequency(angle: float, digits: int = 4) -> str:
    """Return a frequency as a fraction of pi where it is one."""
    if (fraction := _fraction_of_pi(angle)) is None:
        return f"{angle:.{digits}g}"
    top = {0: "0", 1: "pi"}.get(fraction.numerator, f"{fraction.numerator}pi")
    return top if fraction.denominator == 1 else f"{top}/{fraction.denominator}"


def _piece(angle: float, stride: int = 1, power: int = 1) -> Piece:
    """Return a piece in one standard form, however its angle was rounded."""
    fraction = _fraction_of_pi(angle)
    if fraction == Fraction(1, 2):
        return Piece(math.pi, 2 * stride, power)
    if fraction is not None:
        return Piece(math.pi * fraction, stride, power)
    short = round(angle, 8)
    return Piece(short if abs(short - angle) < 1e-13 else angle, stride, power)


def gegenbauer(angle: float) -> Factor:
    """Return the factor with roots at one frequency."""
    name = write_frequency(angle, 15)
    plain = {"0": "1-L", "pi/3": "1-L+L^2", "pi/2": "1+L^2", "2pi/3": "1+L+L^2", "pi": "1+L"}
    return Factor((_piece(angle),), plain.get(name, f"1-2cos({name})L+L^2"))


def _cyclotomic(dense: np.ndarray) -> list[Piece] | None:
    """Write an integer polynomial as a product of whole powers of 1 - L^m, if it is one.

    By Kronecker's theorem every integer polynomial with its roots on the unit circle is. The
    lowest term of the power series names the next m, and no root has to be searched for.
    """
    degree = len(dense) - 1
    series = np.r_[dense, np.zeros(6 * degree)]
    powers: dict[int, int] = {}
    for _ in range(_MAX_PEELS):
        if not series[1:].any():
            break
        m = int(np.argmax(series[1:] != 0)) + 1
        powers[m] = powers.get(m, 0) - int(np.sign(series[m]))
        if series[m] > 0:
            series[m:] = series[m:] - series[:-m]
        else:
            blocks = np.r_[series, np.zeros(-len(series) % m)].reshape(-1, m)
            series = blocks.cumsum(0).ravel()[: len(series)]
    if series[1:].any() or sum(m * power for m, power in powers.items()) != degree:
        return None
    pieces = []
    for m in sorted(powers):
        # (1 - L^2m) / (1 - L^m) is 1 + L^m.
        if (merged := min(-powers[m], powers.get(2 * m, 0))) > 0:
            pieces.append(Piece(math.pi, m, merged))
            powers[m], powers[2 * m] = powers[m] + merged, powers[2 * m] - merged
        if powers[m]:
            pieces.append(Piece(0.0, m, powers[m]))
    return pieces


def _numerical(dense: np.ndarray) -> list[Piece] | None:
    """Find pieces from computed roots. Rounding splits repeated ones, so clusters are averaged."""
    roots = np.roots(dense)
    points = np.exp(1j * np.linspace(0, math.pi, 2 * len(dense)))
    target = np.polyval(dense[::-1], points)
    for radius in 10.0 ** -np.arange(1, 10):
        near = np.abs(roots[:, None] - roots) < radius
        centres = near @ roots / near.sum(1)
        rebuilt = np.prod(1 - points[:, None] * centres / np.abs(centres), axis=1)
        if np.abs(rebuilt - target).max() < 1e-12 * len(dense) * np.abs(dense).sum():
            angles, group = group_equal(np.abs(np.angle(centres)))
            real = np.sin(angles) < 1e-12
            counts = np.bincount(group) // np.where(real, 1, 2)
            return [_piece(float(a), 1, int(c)) for a, c in zip(angles, counts, strict=True)]
    return None


def factorise(polynomial: Polynomial) -> Factor:
    """Return the pieces of a polynomial, whose roots must all lie on the unit circle."""
    text, stride = write(polynomial), math.gcd(*polynomial)
    dense = np.zeros(max(polynomial) // stride + 1)
    dense[[power // stride for power in polynomial]] = list(polynomial.values())
    pieces = None
    if len(dense) == 3 and dense[2] == 1 and abs(dense[1]) < 2:
        pieces = [_piece(math.acos(-dense[1] / 2))]
    elif np.allclose(dense, np.sign(dense[-1]) * dense[::-1], rtol=1e-9, atol=1e-9):
        if (dense == np.round(dense)).all():
            pieces = _cyclotomic(dense)
        elif len(dense) <= MAX_REAL_DEGREE + 1:
            pieces = _numerical(dense)
        else:
            raise ValueError(
                f"A factor with non-integer coefficients has degree {len(dense) - 1:,}, past the "
                f"limit of {MAX_REAL_DEGREE}; write it as several factors."
            )
    if pieces is not None:
        factor = Factor(tuple(p._replace(stride=p.stride * stride) for p in pieces), text)
        if (factor.roots()[1] > 0).all():
            return factor
    raise ValueError(
        f"The factor {text[:60]} has roots off the unit circle. Put stationary terms in the noise, "
        "as in Model(filter, noise=ARMA(1, 0)); a cycle is 1-2cos(g)L+L^2."
    )


def is_identified(factors: Factors) -> bool:
    """Return whether the logarithms of the known factors are linearly independent."""
    roots = [factor.roots() for factor in factors if not factor.unknown]
    if len(roots) < 2:
        return True
    owner = np.concatenate([np.full(len(r[0]), i) for i, r in enumerate(roots)])
    group = group_equal(np.concatenate([r[0] for r in roots]))[1]
    counts = np.concatenate([r[1] for r in roots])
    # A factor with a root of its own cannot be part of a dependence.
    while len(owner) and (private := np.bincount(group)[group] == 1).any():
        keep = ~np.isin(owner, owner[private])
        owner, group, counts = owner[keep], group[keep], counts[keep]
    if not len(owner):
        return True
    owner, group = (np.unique(labels, return_inverse=True)[1] for labels in (owner, group))
    if owner.max() > group.max():
        return False
    table = np.zeros((group.max() + 1, owner.max() + 1))
    table[group, owner] = counts
    return bool(np.linalg.matrix_rank(table) == table.shape[1])
