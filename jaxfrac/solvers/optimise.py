"""Minimising a loss with optax, in coordinates that are scaled by a rough Hessian."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxfrac.numerics.linalg import diagonal, inverse_root
from jaxfrac.runtime.precision import usual_settings
from jaxfrac.runtime.pytrees import Scalar, Tree, choose, epsilon, record, static
from jaxfrac.solvers.bounds import Bounds

if TYPE_CHECKING:
    import optax

D = TypeVar("D")
P = TypeVar("P")
Loss = Callable[[jax.Array, D], jax.Array]
#: A function from coordinates to the loss, its gradient, and any details that the caller wants.
Evaluate = Callable[[jax.Array], tuple[jax.Array, jax.Array, Tree]]

# Both are in the units of the parameters, which are taken to be of order one.
RIDGE = 1e-3
_LONGEST_STEP = 0.5


@dataclass(frozen=True)
class Options:
    """How to minimise."""

    #: Any optax optimiser; None for L-BFGS.
    optimizer: "optax.GradientTransformation | None" = None
    #: The most evaluations of the loss.
    max_steps: int = 200
    #: The search ends when the scaled gradient is under the rounding error to this power.
    digits: float = 0.4
    #: Whether the loss may have kinks. The gradient need not vanish at its minimum then, so L-BFGS
    #: has also converged once it has long gained nothing.
    has_kinks: bool = False


class Solution(NamedTuple, Generic[P]):
    """Where a search ended, and the loss there."""

    x: P
    value: jax.Array
    converged: jax.Array


class State(NamedTuple):
    """A search between two evaluations. The vectors are in scaled coordinates, from the start."""

    #: The last point that was accepted, which has this `value`, `gradient` and `details`.
    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    details: Tree
    #: From there to the point that is evaluated next.
    step: jax.Array
    #: The leaves of the optimiser's own state.
    memory: list[jax.Array]
    evaluations: jax.Array
    #: The number of evaluations when the loss last fell by more than a trace.
    last_gain: jax.Array


@record
class Descent:
    """One search for a minimum, in unconstrained coordinates.

    `run` compiles the whole loop. A caller that has compiled the loss already can instead evaluate
    it at each `trial`, and pass the result to `advance`.
    """

    start: jax.Array
    #: The coordinates are `start + root @ x`, so the Hessian in x is near the identity.
    root: jax.Array
    options: Options = static()

    @staticmethod
    def of(start: jax.Array, curvature: jax.Array, options: Options) -> "Descent":
        """Set up a search, given a rough Hessian at its start."""
        return Descent(start, inverse_root(curvature + RIDGE * jnp.eye(len(start))), options)

    def _optimizer(self) -> "optax.GradientTransformationExtraArgs":
        import optax

        if self.options.optimizer is not None:
            return optax.with_extra_args_support(self.options.optimizer)
        # optax's own line search nests a second loop around a second copy of the loss. That
        # compiles several times more slowly, and under vmap every series waits for the worst.
        size = min(2 * len(self.start), 10)
        return optax.lbfgs(memory_size=size, scale_init_precond=False, linesearch=None)

    def first_state(self, details: Tree = None) -> State:
        """Return the state before any evaluation, with a stand-in for the details."""
        zeros = jnp.zeros_like(self.start)
        memory = jax.tree.leaves(self._optimizer().init(zeros))
        unknown = jnp.full((), jnp.inf, zeros.dtype)
        return State(zeros, unknown, zeros + 1, details, zeros, memory, jnp.int32(0), jnp.int32(0))

    def trial(self, state: State) -> jax.Array:
        """Return the coordinates at which the loss is wanted next."""
        return self.start + self.root @ (state.x + state.step)

    def advance(self, state: State, evaluate: Evaluate) -> State:
        """Evaluate the trial point, and choose the next step. Only an optimiser with a line search
        of its own calls `evaluate` anywhere else."""
        value, gradient, details = evaluate(self.trial(state))
        x, gradient, optimizer = state.x + state.step, gradient @ self.root, self._optimizer()
        empty, structure = jax.tree.flatten(optimizer.init(jnp.zeros_like(x)))

        def loss(x: jax.Array) -> jax.Array:
            return evaluate(self.start + self.root @ x)[0]

        memory = jax.tree.unflatten(structure, state.memory)
        for_line_search = {"value": value, "grad": gradient, "value_fn": loss}
        step, memory = optimizer.update(gradient, memory, x, **for_line_search)
        moved = State(x, value, gradient, details, step, jax.tree.leaves(memory), *state[-2:])
        if self.options.optimizer is None:
            moved = self._with_backtracking(state, moved, empty)
        if self.options.has_kinks:
            gained = moved.value < state.value - epsilon(x) ** 0.6
            moved = moved._replace(last_gain=jnp.where(gained, state.evaluations, state.last_gain))
        return moved._replace(evaluations=state.evaluations + 1)

    def _is_at_kink(self, state: State) -> jax.Array | bool:
        if not self.options.has_kinks or self.options.optimizer is not None:
            return False
        is_stuck = jnp.abs(state.step).max() <= epsilon(state.x)
        return is_stuck | (state.evaluations - state.last_gain > 20)

    def _with_backtracking(self, old: State, new: State, empty: list[jax.Array]) -> State:
        """Accept the new point if it meets Armijo's condition, and else shorten the old step."""
        slope, rounding = old.gradient @ old.step, 16 * epsilon(old.x) * (1 + jnp.abs(old.value))
        accepted = new.value <= old.value + 1e-4 * slope + rounding
        accepted &= jnp.isfinite(new.value + new.gradient.sum())
        # Where the surface curves the wrong way, forget the past and take a long step downhill.
        concave = ((new.gradient - old.gradient) @ old.step < 0) | ~(new.step @ new.gradient < 0)
        length = jnp.maximum(1, 2 * jnp.linalg.norm(old.step) / jnp.linalg.norm(new.gradient))
        step, memory = choose(concave, (-length * new.gradient, empty), (new.step, new.memory))
        step *= jnp.minimum(1, _LONGEST_STEP / jnp.abs(self.root @ step).max())
        parabola = jnp.nan_to_num(-slope / (2 * (new.value - old.value - slope)))
        shorter = old._replace(step=old.step * jnp.clip(parabola, 0.1, 0.5))
        return choose(accepted, new._replace(step=step, memory=memory), shorter)

    def is_unfinished(self, state: State, tolerance: Scalar | None = None) -> jax.Array:
        """Return whether to go on. A `tolerance` for the scaled gradient replaces `digits`."""
        eps, options = epsilon(self.start), self.options
        tolerance = eps**options.digits if tolerance is None else tolerance
        moving = (jnp.abs(state.step).max() > eps) | (options.optimizer is not None)
        steep = jnp.linalg.norm(state.gradient) > tolerance
        steep &= jnp.logical_not(self._is_at_kink(state))
        is_first = state.evaluations == 0
        return jnp.asarray((state.evaluations < options.max_steps) & (is_first | (moving & steep)))

    def solution(self, state: State) -> Solution[jax.Array]:
        """Return the last point that was accepted. Its value is infinite if there was none."""
        flat = jnp.linalg.norm(state.gradient) < epsilon(self.start) ** 0.3
        flat |= self._is_at_kink(state)
        converged = flat & jnp.isfinite(state.value) & (diagonal(self.root) > 0).all()
        return Solution(self.start + self.root @ state.x, state.value, converged)

    def run(
        self,
        evaluate: Evaluate,
        active: jax.Array | bool = True,
        details: Tree = None,
        tolerance: Scalar | None = None,
    ) -> State:
        """Search to the end, or not at all unless it is `active`."""
        return jax.lax.while_loop(
            lambda state: active & self.is_unfinished(state, tolerance),
            lambda state: self.advance(state, evaluate),
            self.first_state(details),
        )


def minimise(
    loss: Callable[[P], jax.Array],
    start: P,
    curvature: jax.Array,
    options: Options = Options(),
    bounds: Bounds[P] | None = None,
    active: jax.Array | bool = True,
) -> Solution[P]:
    """Minimise a loss of order one over any pytree of parameters.

    Args:
        curvature: A rough Hessian in the coordinates of `bounds`. The identity will do.
        active: If this is false the search does not begin, and the value is infinite.
    """
    within = bounds or Bounds.none(start)
    descent = Descent.of(within.inside(within.coordinates(start)), curvature, options)
    evaluate = jax.value_and_grad(lambda x: loss(within.parameters(x)))
    x, value, converged = descent.solution(descent.run(lambda x: (*evaluate(x), None), active))
    return Solution(within.parameters(x), value, converged)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_minimiser(loss: Loss[D], x: jax.Array, data: D) -> jax.Array:
    """Return x itself, made differentiable in `data` as the minimiser of `loss(x, data)`."""
    return x


@as_minimiser.defjvp
@usual_settings()
def _by_implicit_differentiation(
    loss: Loss[D], primals: tuple[jax.Array, D], tangents: tuple[jax.Array, D]
) -> tuple[jax.Array, jax.Array]:
    x, data = as_minimiser(loss, *primals), primals[1]
    root = inverse_root(jax.hessian(loss)(x, data))
    _, push = jax.jvp(lambda data: jax.grad(loss)(x, data), (data,), (tangents[1],))
    return x, -root @ (root.T @ push)
