"""What a study computes, as JSON that is the same in every process and every release."""

import dataclasses
import dis
import functools
import hashlib
import inspect
from collections import Counter
from collections.abc import Iterator
from types import CodeType, FunctionType

import jax
import numpy as np

from jaxfrac.model.filters.filter import Filter, factors_of
from jaxfrac.simulation.randomness import OwnSampler


class _Function(dict[str, list[str]]):
    """A user's function: its name, and the numbers that it was seen to depend on."""


def _is(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


def describe(value: object) -> object:
    """Return a value as JSON."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        numbers = np.asarray(value, "<f8") + 0.0
        if numbers.size <= 8:
            return str(numbers.tolist())
        return f"array {numbers.shape} {hashlib.sha256(numbers.tobytes()).hexdigest()[:16]}"
    if isinstance(value, Filter):
        return [[list(piece) for piece in factor.pieces] for factor in factors_of(value)]
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, functools.partial):
        return [describe(value.func), describe(value.args), describe(value.keywords)]
    if isinstance(value, OwnSampler):
        return describe(value.function)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {
            field.name: getattr(value, field.name)
            for field in dataclasses.fields(value)
            if not (field.metadata.get("added") and _is(getattr(value, field.name), field.default))
        }
        return {type(value).__name__: describe(fields)}
    name = getattr(value, "__name__", type(value).__name__)
    if not inspect.isfunction(value) or (value.__module__ or "").startswith("jaxfrac."):
        return name
    return _Function({name: _numbers_in(value)})


def _globals_read(code: CodeType) -> Iterator[str]:
    """Yield the globals that the code reads. Attributes are left out, whatever their names."""
    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")


def _numbers_in(function: FunctionType) -> list[str]:
    """Return the decimal constants in a function, and the numbers that it reads from outside.
    Unlike its bytecode or its trace, these do not change with the version of Python or JAX."""
    named = [function.__globals__.get(name) for name in set(_globals_read(function.__code__))]
    enclosed = inspect.getclosurevars(function).nonlocals.values()
    read = [*enclosed, *named, *(function.__defaults__ or ())]
    found: list[object] = [c for c in function.__code__.co_consts if isinstance(c, float)]
    found += [value for value in read if isinstance(value, int | float | np.number)]
    return sorted(str(describe(number)) for number in found)


def agrees(saved: object, wanted: object, numbers: bool) -> bool:
    """Return whether a saved description is the wanted one. Without `numbers`, a user's function
    need only have the same name. With them, the saved one may list more: version 0.1 added
    unrelated globals."""
    if isinstance(wanted, _Function):
        ((name, own),) = wanted.items()
        listed = [] if saved == name else saved.get(name) if isinstance(saved, dict) else None
        return isinstance(listed, list) and not (numbers and Counter(own) - Counter(listed))
    if isinstance(wanted, dict) and isinstance(saved, dict):
        same = saved.keys() == wanted.keys()
        return same and all(agrees(saved[key], wanted[key], numbers) for key in wanted)
    if isinstance(wanted, list) and isinstance(saved, list):
        pairs = zip(saved, wanted, strict=False)
        return len(saved) == len(wanted) and all(agrees(a, b, numbers) for a, b in pairs)
    return saved == wanted
