"""A filter as kernels see it. Its periods and frequencies are data, so that one compilation serves
every filter with the same number and kinds of pieces."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxfrac.model.filters.factors import Factors
from jaxfrac.runtime.pytrees import Array, record, static

_MOST_FOR_LEJA = 2**13


@record
class Pieces:
    """The `Piece`s of all the factors."""

    #: A column for each piece. It is one array, since each costs a transfer in a call.
    table: Array
    #: How many pieces have real roots in their power of L, and not conjugate pairs.
    real: int = static()
    #: For each factor, whether it has a root at frequency zero.
    at_zero: tuple[bool, ...] = static()
    #: The factors whose frequency is still to be given or estimated.
    unknown: tuple[int, ...] = static()

    @property
    def factors(self) -> int:
        return len(self.at_zero)

    @property
    def count(self) -> int:
        return int(self.table.shape[-1])

    @property
    def owner(self) -> Array:
        """The factor that each piece belongs to."""
        return self.table[0].astype(np.int32)

    @property
    def stride(self) -> Array:
        return self.table[1].astype(np.int32)

    @property
    def power(self) -> Array:
        return self.table[2]

    @property
    def roots(self) -> Array:
        """How many roots each has in its power of L, counted with their multiplicity."""
        return self.table[3]

    @property
    def order(self) -> Array:
        """The order in which to multiply them: the real ones first."""
        return self.table[4].astype(np.int32)

    @property
    def in_use(self) -> Array:
        """For each factor, whether it is more than padding."""
        owned = self.owner == np.arange(self.factors)[:, None]
        return (owned & (self.power != 0)).any(1)

    def padded(self, places: np.ndarray, factors: int, cycles: int) -> "Pieces":
        """Return the same filter at these `places` among more `factors`, of which the last `cycles`
        are of unknown frequency. Each of its factors must be a single piece. A real root is written
        as the square root of a pair, so that the compiled code depends on the two counts alone."""
        table = np.zeros((6, factors))
        table[1] = 1
        table[:, places] = self.table
        table[2] = table[3] / 2
        table[0] = table[4] = np.arange(factors)
        return Pieces(table, 0, (False,) * factors, tuple(range(factors - cycles, factors)))

    def angles(self, frequencies: Array | tuple[()] = ()) -> jax.Array:
        """Return the angles, with the unknown ones filled in."""
        angles = jnp.asarray(self.table[5])
        if not self.unknown:
            return angles
        owned = self.owner[:, None] == np.array(self.unknown, np.int32)
        return angles + owned.astype(angles.dtype) @ jnp.asarray(frequencies)


def _spread_out(angles: np.ndarray) -> np.ndarray:
    """Return Leja's order. Multiplied in ascending order, neighbouring roots would act as one root
    of high multiplicity, and the partial products of `seasonal(365)` would swamp the result."""
    if len(angles) > _MOST_FOR_LEJA:
        # Its cost is quadratic. Ranks in the order of their reversed bits are spread out too.
        ranks = np.arange(len(angles))
        bits = range(len(angles).bit_length())
        reversed_bits = sum(((ranks >> bit) & 1) / 2**bit for bit in bits)
        return np.argsort(angles)[np.argsort(reversed_bits)]
    x = np.cos(angles)
    order, distance = [], -np.abs(x)
    for _ in angles:
        order.append(int(np.argmax(distance)))
        distance = distance + np.log(np.abs(x - x[order[-1]]) + 1e-300)
        distance[order[-1]] = -np.inf
    return np.array(order, int)


@functools.lru_cache(256)
def pieces_of(factors: Factors) -> Pieces:
    """Return the pieces of these factors."""
    rows = [
        (i, piece.stride, piece.power, piece.paired, piece.angle or 0.0)
        for i, factor in enumerate(factors)
        for piece in factor.pieces
    ]
    owner, stride, power, paired, angle = np.array(rows, float).T
    groups = np.flatnonzero(paired == 0), np.flatnonzero(paired)
    order = np.concatenate([group[_spread_out(angle[group])] for group in groups])
    table = np.stack([owner, stride, power, power * (1 + paired), order, angle])
    at_zero = tuple(bool(0.0 in factor.roots()[0]) for factor in factors)
    unknown = tuple(i for i, factor in enumerate(factors) if factor.unknown)
    return Pieces(table, len(groups[0]), at_zero, unknown)
