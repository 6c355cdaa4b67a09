"""What a user's function has closed over."""

import gc
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend import core

from jaxfrac.runtime.pytrees import Tree


def _constants(closed: core.ClosedJaxpr | core.Jaxpr) -> Iterator[Tree]:
    yield from getattr(closed, "consts", ())
    for equation in closed.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, core.ClosedJaxpr | core.Jaxpr):
                yield from _constants(inner)


def _in_other_precision(closed: core.ClosedJaxpr) -> bool:
    other = np.float32 if jax.dtypes.canonicalize_dtype(float) == np.float64 else np.float64
    return any(
        not isinstance(constant, jax.Array) and np.ndim(constant) and constant.dtype == other
        for constant in _constants(closed)
    )


def trace_in_this_precision(trace: Callable[[], jax.stages.Traced]) -> jax.stages.Traced:
    """Trace a user's code. JAX 0.10 remembers the precision in which it first met a NumPy array,
    for as long as any of its caches holds a trace with that array. If that may have rounded one, or
    made the types disagree, forget those traces and try again."""
    try:
        traced = trace()
        if not _in_other_precision(traced.jaxpr):
            return traced
        del traced
    except TypeError as error:
        if "float32" not in str(error):
            raise
    jax.clear_caches()
    gc.collect()
    return trace()


def tracers_in(function: Callable[..., object], *arguments: object) -> list[jax.Array]:
    """Return the tracers of a caller's `jit`, `vmap` or `grad` that the function uses."""
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    return [constant for constant in closed.consts if isinstance(constant, jax.core.Tracer)]
