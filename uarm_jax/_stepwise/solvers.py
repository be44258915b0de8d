"""Algorithms 1 and 3, one step at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from chex import ArrayTree, PRNGKey

from uarm_jax._estimation.calibration import given_lipschitz
from uarm_jax._objectives.arguments import as_arguments
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.composite import CompositeProblem
from uarm_jax._objectives.problem import Objective, Problem
from uarm_jax._objectives.structured import StructuredObjective
from uarm_jax._oracles.binding import bind_problem
from uarm_jax._oracles.derivatives import as_pytree
from uarm_jax._oracles.evaluator import bind
from uarm_jax._oracles.oracles import Block, Full, Oracle
from uarm_jax._stepwise import transitions
from uarm_jax._stepwise.stacked import StackedState, init_stacked, step_stacked
from uarm_jax._stepwise.states import BlockState, NRBCDState, StepInfo
from uarm_jax._tracing.boundary import unguarded
from uarm_jax._tracing.method import holds_user_code
from uarm_jax._utils.arguments import check_callable
from uarm_jax._utils.keys import as_key
from uarm_jax._utils.module import Module
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import Checks, is_traced


class _Solver(Module):
    """What the two solvers share: their arguments, and how those become a problem."""

    fun: object
    domain: Any
    penalty: Any
    oracle: Oracle | None
    lipschitz: Any

    def __init__(
        self,
        fun: object,
        *,
        domain: Any = None,
        penalty: Any = None,
        oracle: Oracle | None = None,
        lipschitz: Any = None,
    ) -> None:
        check_callable(fun, "fun", "a function or an objective")
        if oracle is None and not isinstance(fun, BlackBox):
            oracle = self._default_oracle(fun)
        if isinstance(fun, StructuredObjective):  # Steps keep what they arrange; `init` must agree.
            fun, domain, penalty = jax.tree.map(_own_copy, (fun, domain, penalty))
        domain, penalty = (as_pytree(v) if _is_function(v) else v for v in (domain, penalty))
        self._set(fun=as_pytree(fun), domain=domain, penalty=penalty)
        self._set(oracle=oracle, lipschitz=lipschitz)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the cache, whose classes are private to a release."""
        return {name: value for name, value in vars(self).items() if name != "_posed"}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, _posed={})  # Versions 1 to 3 stored their cache.

    def _default_oracle(self, fun: object) -> Oracle:
        return Block()

    def _bind(self, x: ArrayTree, args: Any, checks: Checks) -> tuple[Problem, Oracle, Blocks]:
        return bind_problem(self.fun, x, args, self.domain, self.penalty, self.oracle, checks)

    def _prepare(
        self, x0: ArrayTree, args: Any
    ) -> tuple[Problem, Oracle, PerBlock | None, Blocks, Any]:
        """Checks all input. The last result is false if traced input failed a check."""
        checks = Checks()
        problem, oracle, x = self._bind(x0, args, checks)
        return problem, oracle, given_lipschitz(problem, self.lipschitz, checks), x, checks.valid

    def _for_steps(self, problem: Problem, oracle: Oracle) -> tuple[Problem, Oracle]:
        """Stores the matrix as this solver's steps read it."""
        return problem, oracle

    def _bind_state(self, x: ArrayTree, args: Any) -> tuple[Problem, Oracle]:
        """Builds the problem again from the shapes of x alone, so that a step may carry NaN."""
        zeros = jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), x)
        if not isinstance(self.fun, StructuredObjective) or args:
            return self._bind(zeros, args, Checks())[:2]
        # Arranging a matrix costs far more than a step, so it is done once for each solver.
        cache = vars(self).setdefault("_posed", {})
        shapes = jax.tree.structure(x), *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(x))
        if shapes in cache:
            return cache[shapes]
        with jax.ensure_compile_time_eval():
            bound = self._for_steps(*self._bind(zeros, args, Checks())[:2])
            if is_traced(bound) or holds_user_code(bound):  # What that code reads may change.
                return bound
            return cache.setdefault(shapes, jax.device_put(bound))


def _is_function(pieces: object) -> bool:
    return callable(pieces) and not isinstance(pieces, type)


def _own_copy(leaf: object) -> object:
    return leaf.copy(order="K") if isinstance(leaf, np.ndarray) else leaf


class UARM(_Solver):
    """Algorithm 1, the unified accelerated randomized method, as a pure `init` and `step`.

        α  = (1 + √(1 + 4ρ²A)) / (2ρ²)        A⁺ = A + α
        y  = (αu + Ax) / A⁺
        u⁺ = argmin over the domain of  V[u](·) + α⟨g̃(y), ·⟩ + αρ·h of the drawn blocks
        x⁺ = y + ρ(α/A⁺)(u⁺ − u)

    V is the Bregman divergence. The paper is by Dvurechensky, Gasnikov, Tyurin and Zholobov.

    It never restarts or stops; `minimize` does. The state is a pytree of plain arrays, and
    `state.x` is x_k. Invalid input that is traced makes it NaN. With `Block()` or `Coordinate()` on
    a structured objective, a step costs only that block's columns, and `state.x` is computed when
    it is read.

    Args:
        fun: `fun(x, *args)`, a structured objective, or a `black_box`.
        domain: One domain for all leaves, a pytree of them, or a function from x to such a pytree.
        penalty: Likewise, of penalties.
        oracle: Gives g̃ and ρ. None is `Full()` for a function, `Block()` for a structured
            objective, and central differences by coordinates or blocks for a black box.
        lipschitz: A scalar, or a pytree of the blocks' own L_i; for `Full` and `Direction` it must
            bound the whole gradient. None takes the curvature at `x0`, which is enough only if
            it is no larger elsewhere.

    Examples:
        >>> import jax, jax.numpy as jnp, uarm_jax as uarm
        >>> fun = lambda x: jnp.sum((x - jnp.array([2.0, 0.5])) ** 2)
        >>> solver = uarm.UARM(fun, domain=uarm.Box(0, 1), oracle=uarm.oracles.Coordinate())
        >>> keys = jax.random.split(jax.random.key(0), 500)
        >>> state, infos = jax.lax.scan(solver.step, solver.init(jnp.zeros(2)), keys)
        >>> [round(entry, 2) for entry in state.x.tolist()]
        [1.0, 0.5]
    """

    __init__ = _Solver.__init__

    def _default_oracle(self, fun: object) -> Oracle:
        return Block() if isinstance(fun, Objective) else Full()

    @unguarded()
    def init(self, x0: ArrayTree, *args: Any) -> Any:
        """Returns the state at k = 0. A start outside the domain is projected."""
        problem, oracle, *rest = self._prepare(x0, args)
        if transitions.takes_one_block(problem, oracle):
            init = init_stacked if len(problem.space.leaves) > 1 else transitions.init_block
            return init(problem, oracle, *rest)
        return transitions.init_uarm(problem, oracle, *rest)

    @unguarded()
    def step(self, state: Any, key: int | PRNGKey, *args: Any) -> tuple[Any, StepInfo]:
        """Returns the next state, and what was drawn with `key`. `args` are those of `init`."""
        if isinstance(state, BlockState | StackedState):
            step = step_stacked if isinstance(state, StackedState) else transitions.step_block
            return step(*self._bind_state(state.lower, args), state, as_key(key))
        return transitions.step_uarm(*self._bind_state(state.x, args), state, as_key(key))


class NRBCD(_Solver):
    """Algorithm 3, block descent without acceleration: `x⁺ = argmin V[x](·) + ψ_i(·, x)`.

    The built-in model is ψ_i(y, x) = ⟨∇_i f(x), y − x⟩ + h_i(y) − h_i(x): linear without a penalty,
    and composite with one. `state.x` is the last iterate, and `state.average` is the mean that
    `theory.nrbcd_bound` is about.

    Args:
        fun: As for `UARM`, like `domain`, `penalty` and `lipschitz`.
        oracle: None is `Block()`, with central differences for a black box.
        model: `model(y, x, *args)` replaces ⟨∇_i f(x), y − x⟩, where y and x are shaped like `x0`
            and differ in the drawn block only. It must be convex and differentiable in y, and
            `V[x](y)` must cover what it leaves of f(y) − f(x). Each step minimizes it numerically.

    Examples:
        >>> import jax, jax.numpy as jnp, uarm_jax as uarm
        >>> fun = lambda x: jnp.sum((x - jnp.array([2.0, 0.25])) ** 2)
        >>> solver = uarm.NRBCD(fun, penalty=uarm.L1(1.0), lipschitz=2.0)
        >>> keys = jax.random.split(jax.random.key(0), 20)
        >>> state, infos = jax.lax.scan(solver.step, solver.init(jnp.ones(2)), keys)
        >>> state.x.tolist()
        [1.5, 0.0]
    """

    model: Any

    def __init__(
        self,
        fun: object,
        *,
        domain: Any = None,
        penalty: Any = None,
        oracle: Oracle | None = None,
        lipschitz: Any = None,
        model: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(fun, domain=domain, penalty=penalty, oracle=oracle, lipschitz=lipschitz)
        if model is not None and (not callable(model) or isinstance(model, BlackBox)):
            raise TypeError("`model` must be a function that JAX can differentiate.")
        self._set(model=None if model is None else as_pytree(model))

    @unguarded()
    def _for_steps(self, problem: Problem, oracle: Oracle) -> tuple[Problem, Oracle]:
        reads_rows = self.model is None and transitions.reads_one_block(problem, oracle)
        if reads_rows and isinstance(problem, CompositeProblem):
            problem = problem.stored_both_ways()
        return problem, oracle

    def init(self, x0: ArrayTree, *args: Any) -> NRBCDState:
        """Returns the state at k = 0. A start outside the domain is projected."""
        problem, oracle, *rest = self._prepare(x0, args)
        if self.model is not None and oracle._directional:
            raise ValueError("A `model` needs an `oracle` that draws blocks, such as Block().")
        return transitions.init_nrbcd(problem, oracle, *rest)

    @unguarded()
    def step(
        self, state: NRBCDState, key: int | PRNGKey, *args: Any
    ) -> tuple[NRBCDState, StepInfo]:
        """Returns the next state, and what was drawn with `key`. `args` are those of `init`."""
        model = self.model
        if model is not None:
            model = bind(model, (state.x, state.x), as_arguments(args), (), 1, "`model`")
        return transitions.step_nrbcd(*self._bind_state(state.x, args), model, state, as_key(key))
