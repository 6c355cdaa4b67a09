"""A name for a program that is the same in every process, found without tracing it."""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path
from types import FunctionType

import jax
import numpy as np

_PACKAGE = Path(__file__).parents[1]
_PLAIN = (type(None), bool, int, float, str)
_CONTAINERS = (tuple, list, dict)


class ForeignCodeError(Exception):
    """The program depends on code from outside the package, which may change unseen."""


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


# Taken as the modules load: a file that is edited later is not the code that this process runs.
_SOURCE = _source_digest()


@functools.cache
def _versions() -> list[str]:
    return [sys.version, *map(version, ("jax", "jaxlib", "numpy", "optax"))]


@functools.cache
def _processor() -> list[str]:
    """Compiled code may use any instruction that this processor has. Where its features cannot
    be read, the machine's name keeps apart those that share a home folder."""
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
    """Whether a program's key has a fingerprint, because only the package's code is in it."""
    try:
        return bool(_spell(key))
    except ForeignCodeError:
        return False


def environment() -> str:
    """A digest of the package's source and its libraries' versions, on which a trace depends."""
    return hashlib.sha256(repr((_SOURCE, _versions(), jax.default_backend())).encode()).hexdigest()


def fingerprint(key: object) -> str:
    """A digest of a program's key, and of all else that its machine code depends on."""
    settings = sorted((name, repr(value)) for name, value in jax.config.values.items())
    parts = (
        _spell(key),
        _SOURCE,
        _versions(),
        _processor(),
        settings,
        os.environ.get("XLA_FLAGS", ""),
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()
