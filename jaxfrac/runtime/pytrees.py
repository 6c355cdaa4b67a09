"""Frozen records that JAX can carry, and functions that it can cache."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Mark a field of a `record` as structure rather than data."""
    return dataclasses.field(default=default, metadata={"static": True})


def added(default: T) -> T:
    """Mark a field that checkpoints were once written without. At its default it is left out of
    their descriptions, so that they still match."""
    return dataclasses.field(default=default, metadata={"added": True})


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
