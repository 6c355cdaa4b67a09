"""A name for a program that is the same in every process, found without tracing it."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from importlib import resources
from importlib.metadata import version
from importlib.resources.abc import Traversable
from pathlib import Path
from types import FunctionType

import jax
import numpy as np

_PACKAGE = resources.files("jaxfrac")
_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS = (tuple, list, dict)


class ForeignCodeError(Exception):
    """The program depends on code from outside the package, which may change unseen."""


def _modules(folder: Traversable) -> Iterator[Traversable]:
    """Return the package's files of code, in a folder or in a zip archive."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry
        elif entry.is_dir() and entry.name != "__pycache__":
            yield from _modules(entry)


def _source_digest() -> str:
    """Return a digest of the package's code, which is empty if that cannot be read."""
    try:
        files = [entry.name.encode() + entry.read_bytes() for entry in _modules(_PACKAGE)]
    except (OSError, ValueError):
        return ""
    return hashlib.sha256(b"\0".join(files)).hexdigest() if files else ""


# It is taken once, as the modules first load, and outlives a reload of this one.
_SOURCE: str = globals().get("_SOURCE", None) or _source_digest()


@functools.cache
def _versions() -> list[str]:
    return [sys.version, *map(version, ("jax", "jaxlib", "numpy", "optax"))]


@functools.cache
def _processor() -> list[str]:
    """Name the processor, whose instructions compiled code may use. If its features are unknown,
    the machine's name keeps apart those that share a home folder."""
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:
        first = ""
    wanted = ("model name", "flags", "Features", "CPU part")
    features = [line for line in first.splitlines() if line.startswith(wanted)]
    return [sys.platform, platform.machine(), *(features or [platform.node()])]


def _spell(value: object) -> str:
    if type(value) in _PLAIN or isinstance(value, np.dtype | np.generic):
        return repr(value)
    if isinstance(value, type | FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        if value in _PLAIN + _CONTAINERS or (name.startswith("jaxfrac.") and "<" not in name):
            return name
        raise ForeignCodeError(name)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spell((value.node_data(), *value.children()))
    if isinstance(value, tuple | list):
        parts = list(value)
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        raise ForeignCodeError(type(value).__name__)
    return f"{_spell(type(value))}({', '.join(map(_spell, parts))})"


def is_ours(key: object) -> bool:
    """Return whether only the package's code is in a key, so that it has a fingerprint."""
    try:
        return bool(_spell(key))
    except ForeignCodeError:
        return False


def environment() -> str:
    """Return a digest of the package's source and its libraries' versions."""
    parts = (_SOURCE, _source_digest(), _versions(), jax.default_backend())
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def fingerprint(key: object) -> str | None:
    """Return a digest of a program's key, and of all else that its machine code depends on; None if
    that cannot be known."""
    # After an edit, this process may be running any mix of the old code and the new.
    if not is_ours(key) or not _SOURCE or _source_digest() != _SOURCE:
        return None
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    flags = os.environ.get("XLA_FLAGS", "")
    parts = _spell(key), _SOURCE, _versions(), _processor(), settings, flags
    return hashlib.sha256(repr(parts).encode()).hexdigest()
