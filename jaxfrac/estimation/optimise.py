"""The optimiser loop: optax directions in coordinates scaled by the information, compiled whole."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxfrac.runtime.arrays import Scalar, Tree, choose, epsilon
from jaxfrac.runtime.linalg import diagonal, inverse_root
from jaxfrac.runtime.precision import usual_settings

if TYPE_CHECKING:
    import optax

D = TypeVar("D")
Loss = Callable[[jax.Array, D], jax.Array]
ValueAndGrad = Callable[[jax.Array], tuple[jax.Array, jax.Array]]
#: The same, with any details of the evaluation that the caller wants back.
Detailed = Callable[[jax.Array], tuple[jax.Array, jax.Array, D]]

# Both in the units of the parameters, which are of order one.
RIDGE = 1e-3
_LONGEST_STEP = 0.5


@dataclass(frozen=True)
class Climbing:
    """How to search: with L-BFGS or another optax optimiser, for at most `max_steps` evaluations,
    until the scaled gradient is under `eps**digits`."""

    optimizer: "optax.GradientTransformation | None" = None
    max_steps: int = 200
    digits: float = 0.4
    #: An estimate looks for every peak at which a root of the noise stands in for memory, and
    #: without the penalty it heeds the likelihood's `handicap`. A test does neither: its limiting
    #: law knows nothing of those peaks.
    for_estimate: bool = False


class Solution(NamedTuple):
    """Where a search ended."""

    x: jax.Array
    value: jax.Array
    converged: jax.Array


class _State(NamedTuple):
    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    step: jax.Array
    memory: Tree
    evaluations: jax.Array
    details: Tree


def _lbfgs(evaluate: Detailed[D], root: jax.Array) -> tuple[Tree, Callable[[_State], _State]]:
    """L-BFGS with a backtracking search that shares the loop's one call of the objective.

    optax's zoom search nests a second loop around a second copy of the objective, which compiles
    several times slower and under vmap makes every series wait for the worst.
    """
    import optax

    size = len(root)
    solver = optax.lbfgs(memory_size=min(2 * size, 10), scale_init_precond=False, linesearch=None)
    forgotten = solver.init(jnp.zeros(size))
    rounding = 16 * epsilon(root)

    def advance(state: _State) -> _State:
        x = state.x + state.step
        value, gradient, details = evaluate(x)
        slope = state.gradient @ state.step
        enough = state.value + 1e-4 * slope + rounding * (1 + jnp.abs(state.value))
        accepted = (value <= enough) & jnp.isfinite(value + gradient.sum())
        step, memory = solver.update(gradient, state.memory, x)
        # Where the surface curves the wrong way, forget the past and stride downhill.
        concave = ((gradient - state.gradient) @ state.step < 0) | ~(step @ gradient < 0)
        stride = jnp.maximum(1, 2 * jnp.linalg.norm(state.step) / jnp.linalg.norm(gradient))
        step, memory = choose(concave, (-stride * gradient, forgotten), (step, memory))
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(root @ step).max())
        parabola = jnp.nan_to_num(-slope / (2 * (value - state.value - slope)))
        shorter = state._replace(step=state.step * jnp.clip(parabola, 0.1, 0.5))
        moved = _State(x, value, gradient, step, memory, state.evaluations, details)
        return choose(accepted, moved, shorter)

    return forgotten, advance


def _follow(
    evaluate: Detailed[D], size: int, optimizer: "optax.GradientTransformation"
) -> tuple[Tree, Callable[[_State], _State]]:
    """Any optax optimiser, with its steps taken as they come."""
    import optax

    solver = optax.with_extra_args_support(optimizer)

    def advance(state: _State) -> _State:
        x = state.x + state.step
        value, gradient, details = evaluate(x)
        step, memory = solver.update(
            gradient, state.memory, x, value=value, grad=gradient, value_fn=lambda x: evaluate(x)[0]
        )
        return _State(x, value, gradient, step, memory, state.evaluations, details)

    return solver.init(jnp.zeros(size)), advance


def descend(
    evaluate: ValueAndGrad,
    start: jax.Array,
    curvature: jax.Array,
    climbing: Climbing,
    active: jax.Array | bool = True,
) -> Solution:
    """Minimise a function of order one, given its value and gradient and a rough Hessian.

    If `active` is false the search does not begin, and the value is infinite.
    """
    tolerance = epsilon(start) ** climbing.digits
    return descend_with_details(
        lambda x: (*evaluate(x), None), start, curvature, climbing, None, tolerance, active
    )[0]


def descend_with_details(
    evaluate: Detailed[D],
    start: jax.Array,
    curvature: jax.Array,
    climbing: Climbing,
    details: D,
    tolerance: Scalar,
    active: jax.Array | bool = True,
) -> tuple[Solution, D]:
    """As `descend`, until the scaled gradient is under `tolerance`. It also returns the details of
    the evaluation at the solution, or the `details` that were given if none was finite."""
    size, optimizer = len(start), climbing.optimizer
    root = inverse_root(curvature + RIDGE * jnp.eye(size))
    eps = epsilon(start)

    def scaled(v: jax.Array) -> tuple[jax.Array, jax.Array, D]:
        value, gradient, details = evaluate(start + root @ v)
        return value, gradient @ root, details

    memory, advance = (
        _lbfgs(scaled, root) if optimizer is None else _follow(scaled, size, optimizer)
    )

    def unfinished(state: _State) -> jax.Array:
        moving = (jnp.abs(state.step).max() > eps) | (optimizer is not None)
        steep = jnp.linalg.norm(state.gradient) > tolerance
        return jnp.asarray(
            active
            & (state.evaluations < climbing.max_steps)
            & ((state.evaluations == 0) | (moving & steep))
        )

    zeros = jnp.zeros(size)
    unknown = jnp.full((), jnp.inf, zeros.dtype)
    first = _State(zeros, unknown, zeros + 1, zeros, memory, jnp.int32(0), details)
    last = jax.lax.while_loop(
        unfinished, lambda s: advance(s)._replace(evaluations=s.evaluations + 1), first
    )
    converged = (jnp.linalg.norm(last.gradient) < eps**0.3) & jnp.isfinite(last.value)
    converged &= (diagonal(root) > 0).all()
    return Solution(start + root @ last.x, last.value, converged), last.details


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_minimiser(loss: Loss[D], x: jax.Array, data: D) -> jax.Array:
    """x itself, differentiable in `data` as the minimiser of `loss(x, data)`."""
    return x


@as_minimiser.defjvp
@usual_settings()
def _implicit(
    loss: Loss[D], primals: tuple[jax.Array, D], tangents: tuple[jax.Array, D]
) -> tuple[jax.Array, jax.Array]:
    x, data = as_minimiser(loss, *primals), primals[1]
    root = inverse_root(jax.hessian(loss)(x, data))
    _, push = jax.jvp(lambda data: jax.grad(loss)(x, data), (data,), (tangents[1],))
    return x, -root @ (root.T @ push)
