"""The types of what kernels compute with."""

from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np

#: On the host, on a device or traced.
Array: TypeAlias = jax.Array | np.ndarray
#: An array, or a number that is known before tracing.
Scalar: TypeAlias = Array | float
#: Arrays nested in any way that only the caller knows.
Tree: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]

T = TypeVar("T")


def epsilon(like: Array | None = None) -> float:
    """The relative rounding error of an array, or of the precision that is in force."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float) if like is None else like.dtype).eps)


def pick(tree: T, index: object) -> T:
    """Index every leaf."""
    return cast(T, jax.tree.map(lambda leaf: leaf[index], tree))


def choose(condition: Array, yes: T, no: T) -> T:
    """`where`, leaf by leaf."""
    return cast(T, jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), yes, no))
