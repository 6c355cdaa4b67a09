"""Calling kernels: one place that compiles them, and decides how hard to optimise."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfrac.runtime.precision import is_traced

_THOROUGH = (
    # XLA's older CPU code generator compiles these kernels in half the time.
    ("xla_cpu_use_fusion_emitters", False),
    # Each core has a block of its own, so handing parts of one to other threads only costs time.
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)
# Without LLVM's optimiser it halves again, which matters more when there is little to compute.
_QUICK = (*_THOROUGH, ("xla_backend_optimization_level", 0))


def _apply(kernel: Callable[..., Any], *arguments: Any) -> Any:
    return kernel(*arguments)


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> dict[str, Any] | None:
    """The options, if they are for this device and this XLA still has them."""
    if options and jax.default_backend() == "cpu":
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
            return dict(options)
    return None


@functools.cache
def _compiler(options: tuple[tuple[str, Any], ...]) -> Any:
    return jax.jit(_apply, static_argnums=0, compiler_options=_accepted(options))


def once(function: Callable[..., Any]) -> Any:
    """Compile a function that calls a user's code, for the length of one request. Kept any longer
    it could go stale, when the user changes a variable that the code reads."""
    return jax.jit(lambda *arguments: function(*arguments), compiler_options=_accepted(_THOROUGH))


@functools.lru_cache(128)
def kept(kernel: Callable[..., Any]) -> Any:
    """As `once`, for a hashable kernel whose code may be reused."""
    return once(kernel)


def fresh(tree: Any) -> Any:
    """The same NumPy data in new objects. JAX 0.10 remembers the dtype of an array object across
    `enable_x64` scopes, so one that outlives a call must never be handed to it."""
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)


def call(
    kernel: Callable[..., Any], *arguments: Any, quick: bool = False, device: Any = None
) -> Any:
    """Run a hashable kernel, which is compiled once for each shape of its arguments."""
    arguments = fresh(arguments)
    if is_traced(arguments):
        return _compiler(())(kernel, *arguments)
    if device is not None:
        arguments = jax.device_put(arguments, device)
    return _compiler(_QUICK if quick else _THOROUGH)(kernel, *arguments)
