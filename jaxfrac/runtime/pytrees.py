"""What kernels compute with: arrays, frozen records that JAX can carry, and hashable functions."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeAlias, TypeVar, cast, dataclass_transform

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
    """Return the relative rounding error of an array, or of the precision that is in force."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float) if like is None else like.dtype).eps)


def pick(tree: T, index: object) -> T:
    """Index every leaf."""
    return cast(T, jax.tree.map(lambda leaf: leaf[index], tree))


def choose(condition: Array, yes: T, no: T) -> T:
    """Apply `where` leaf by leaf."""
    return cast(T, jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), yes, no))


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Mark a field of a `record` as structure rather than data."""
    return dataclasses.field(default=default, metadata={"static": True})


def added(default: T, keyword_only: bool = False) -> T:
    """Mark a field that checkpoints were once written without. At its default it is left out of
    their descriptions, so that they still match."""
    return dataclasses.field(default=default, kw_only=keyword_only, metadata={"added": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree. An inherited `__repr__` is kept."""
    own_repr = cls.__repr__ is not object.__repr__
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls)
    return jax.tree_util.register_dataclass(frozen)


@dataclasses.dataclass(frozen=True, init=False)
class Bound(Generic[T]):
    """`functools.partial` that compares by value, so that equal settings share a compilation."""

    function: Callable[..., T]
    settings: tuple[Hashable | type, ...]

    def __init__(self, function: Callable[..., T], *settings: Hashable | type) -> None:
        object.__setattr__(self, "function", function)
        object.__setattr__(self, "settings", settings)

    def __call__(self, *args: object) -> T:
        return self.function(*self.settings, *args)
