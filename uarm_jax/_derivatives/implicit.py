"""Derivatives of a solution, from its optimality condition rather than from the iterations.

The condition is a fixed point, as in
https://jaxopt.github.io/stable/_autosummary/jaxopt.implicit_diff.custom_fixed_point.html.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from uarm_jax._derivatives import balls
from uarm_jax._derivatives.lifting import lifted, with_smooth_groups
from uarm_jax._derivatives.sensitivity import (
    Program,
    Sensitivity,
    Solution,
    finite,
    prox_step,
    prox_steps,
)
from uarm_jax._loop.result import Result
from uarm_jax._loop.status import Status
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.evaluator import TracedFunction
from uarm_jax._tracing.boundary import solver_settings
from uarm_jax._tracing.region import in_region
from uarm_jax._utils.forward_mode import gradient_of
from uarm_jax._utils.module import Module, static
from uarm_jax._utils.profiles import profile_for, using
from uarm_jax._utils.validation import is_traced
from uarm_jax._utils.widening import cast, widened

Tree = TypeVar("Tree")
# The tangents of those leaves of a program that have one, by position.
Moves = dict[int, Array]

# A run that the user's budget or the last rounding ended keeps its derivative.
_WITH_DERIVATIVE = (
    Status.CONVERGED,
    Status.MAX_STEPS,
    Status.MAX_EVALUATIONS,
    Status.PRECISION_LIMIT,
    Status.NOISE_FLOOR,
)


def stop_gradients(problem: Problem, inputs: Tree) -> Tree:
    """Hides the `inputs` of a solve from autodiff. A black box must see it, to refuse by name."""
    if not is_traced(inputs) or isinstance(problem.objective, BlackBox):
        return inputs
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, inputs)


class Found(Module):
    """What a solve found, which is constant to autodiff.

    Attributes:
        solution: The blocks of x and then, with rows, the multipliers, in the user's type.
        remainder: What rounding to that type took from them, if the solve ran in float64.
        failed: Whether the run failed by itself, so that the point is no solution.
        factored: See `with_implicit_jvp`.
    """

    solution: Solution
    remainder: Solution | None
    failed: Array
    factored: bool = static()


def with_implicit_jvp(
    program: Program, result: Result, remainder: Solution | None, *, factored: bool
) -> Result:
    """Gives the solution, its flat multipliers and its value their derivatives, of every order.

    Their linear system is `factored`, or else solved from products.
    """
    problem, rows, _ = program
    solution = problem.space.split(result.x) + (() if rows is None else (result.multipliers,))
    kept = (result._status == int(status) for status in _WITH_DERIVATIVE)
    found = Found(solution, remainder, ~functools.reduce(jnp.logical_or, kept), factored)
    solution, value = _solution(program, found), _optimum(program, found, result.value)
    result = result._replace(x=problem.space.join(program.primal(solution)), value=value)
    return result if rows is None else result._replace(multipliers=solution[-1])


@jax.custom_jvp
def _solution(program: Program, found: Found) -> Solution:
    return found.solution


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    solution = _solution(*primals)  # Differentiating this rule then comes back to it.
    program, moves = primals[0], _moves(primals[0], tangents[0])
    try:
        return solution, _tangent(
            _solution_tangent, program, primals[1]._replace(solution=solution), moves
        )
    except (TypeError, ValueError, NotImplementedError):
        if program.problem.has_hessian:
            raise
    # Only the value has a derivative. Reverse mode never reaches these, unless x is used.
    unknown = jnp.nan * sum(jnp.sum(move).astype(solution[0].dtype) for move in moves.values())
    return solution, tuple(jnp.broadcast_to(unknown, part.shape) for part in solution)


@jax.custom_jvp
def _optimum(program: Program, found: Found, value: Array) -> Array:
    return value


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    program, found, _ = primals
    moves = _moves(program, tangents[0])
    found = found._replace(solution=_solution(program, found))
    return _optimum(*primals), _tangent(_optimum_tangent, program, found, moves)


def _tangent(
    rule: Callable[["_Motion"], Tree], program: Program, found: Found, moves: Moves
) -> Tree:
    """Applies a rule in the type of the solve, at the point before it was rounded."""
    apply = functools.partial(_in_type_of_solve, rule)
    with solver_settings(), using(profile_for(program)):
        dtype = program.problem.dtype if found.remainder is None else jnp.float64
        return in_region(dtype, apply, program, found, moves, linear=True)


def _moves(program: Program, tangent: Program) -> Moves:
    if isinstance(program.problem.objective, TracedFunction):
        raise TypeError(
            "A solve cannot be differentiated if its `fun` takes `key=` or `accuracy=`: its values "
            "are inexact."
        )
    return {
        k: leaf
        for k, leaf in enumerate(jax.tree.leaves(tangent))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }


class _Motion(NamedTuple):
    """A program whose leaves move, in the type of the solve and with its terms `lifted` if need be.

    Attributes:
        program_of: The program as a function of the moving leaves. A large leaf at rest thus
            costs nothing.
        moving: Their values.
        moves: Their tangents.
        of_domains: The positions of those that belong to a domain.
        solution: That of the program.
        data_eps: The relative error with which the user's data is stored.
        factored: See `with_implicit_jvp`.
    """

    program_of: Callable[[Moves], Program]
    moving: Moves
    moves: Moves
    of_domains: list[int]
    solution: Solution
    data_eps: float
    factored: bool

    def along(self, fn: Callable[[Program], Tree], positions: Iterable[int]) -> Tree:
        """Differentiates `fn` along the moves of some leaves."""
        moving, moves = ({k: own[k] for k in positions} for own in (self.moving, self.moves))
        return jax.jvp(lambda own: fn(self.program_of(own)), (moving,), (moves,))[1]


@jax.jit(static_argnums=0)
def _in_type_of_solve(
    rule: Callable[[_Motion], Tree], program: Program, found: Found, moves: Moves
) -> Tree:
    dtype, solution = program.problem.dtype, found.solution
    leaves, structure = jax.tree.flatten(program)
    if found.remainder is not None:
        solution = optax.tree.add(*widened((solution, found.remainder)))

    has_system = rule is _solution_tangent  # The value's tangent solves none.
    factored = has_system and found.factored and program.dual is None

    def moved(moving: Moves) -> tuple[Program, Solution]:
        own = jax.tree.unflatten(structure, [moving.get(*pair) for pair in enumerate(leaves)])
        problem, rows, dual = own if found.remainder is None else widened(own)
        if has_system and dual is not None:
            return Program(problem, rows, dual.prepared()), solution
        if rows is None:
            return Program(problem, rows), solution
        problem, rows, x = lifted(problem, rows, solution[:-1])
        return Program(problem, rows), (*x, solution[-1])

    def posed(moving: Moves) -> tuple[Program, Solution]:
        if not factored:
            return moved(moving)
        (problem, rows, _), point = balls.as_rows(*moved(moving), faces)
        return Program(with_smooth_groups(problem, program.primal(solution)), rows), point

    numbered, rows, _ = jax.tree.unflatten(structure, range(len(leaves)))
    terms = () if rows is None else (group.term.leaf for group in rows.groups if group.term)
    in_domains = jax.tree.leaves([leaf.prox.domain for leaf in (*numbered.space.leaves, *terms)])
    moving, of_domains = {k: leaves[k] for k in moves}, [k for k in in_domains if k in moves]
    with jax.numpy_dtype_promotion("standard"):
        faces = balls.faces(*moved({})) if factored else {}
        point, eps = posed({})[1], float(jnp.finfo(dtype).eps)
        change: Any = rule(
            _Motion(
                lambda own: posed(own)[0], moving, moves, of_domains, point, eps, found.factored
            )
        )
    if isinstance(change, tuple):  # Without the variables and rows that were added.
        y = () if rows is None else (change[-1][: len(solution[-1])],)
        change = (*change[: len(numbered.space.leaves)], *y)
    return jax.tree.map(functools.partial(_nan_if, found.failed), cast(change, dtype))


def _nan_if(failed: Array, change: Array) -> Array:
    """The identity, or NaN after a failure. A zero cotangent stays zero, so that masks work."""
    return lax.custom_linear_solve(
        lambda v: v,
        change,
        solve=lambda _, v: jnp.where(failed, jnp.nan, v),
        transpose_solve=lambda _, v: jnp.where(failed & (v != 0), jnp.nan, v),
    )


def _optimum_tangent(motion: _Motion) -> Array:
    """The envelope theorem: of all that moves x, only a moving domain changes the Lagrangian."""
    program, solution = motion.program_of({}), motion.solution
    # As a product with a gradient, the change can be transposed whatever the objective holds.
    slopes = gradient_of(lambda own: motion.program_of(own).lagrangian(solution), motion.moving)
    products = (slopes[k].astype(solution[0].dtype) * move for k, move in motion.moves.items())
    change = sum(map(jnp.sum, products), jnp.zeros((), solution[0].dtype))
    if not motion.of_domains:
        return change
    x, slope = program.primal(solution), finite(program.slope(solution))
    steps = prox_steps(
        program.problem.space, *lax.stop_gradient((x, slope)), optax.tree.zeros_like(x)
    )
    shift = motion.along(
        lambda moved: prox_step(moved.problem.space, x, slope, steps), motion.of_domains
    )
    gradient = finite(program.primal(gradient_of(program.lagrangian, solution)))
    return change + optax.tree.vdot(gradient, shift)  # `inner` could not be transposed.


def _solution_tangent(motion: _Motion) -> Solution:
    """On the side where the solution was found. The dual's point then implies x and y."""
    _, rows, dual = motion.program_of({})
    if dual is None or rows is None:
        return _implicit_tangent(motion)

    def dual_program(own: Moves) -> Program:
        moved = motion.program_of(own).dual
        assert moved is not None
        return Program(moved.problem, moved.rows)

    def primal_solution(own: Moves, point: Solution) -> Solution:
        _, rows, moved = motion.program_of(own)
        assert moved is not None and rows is not None
        x, y = moved.primal(rows, *point)
        return (*x, y)

    point = dual.point(rows, motion.solution[:-1], motion.solution[-1])
    change = _implicit_tangent(motion._replace(program_of=dual_program, solution=point))
    return jax.jvp(primal_solution, (motion.moving, point), (motion.moves, change))[1]


def _implicit_tangent(motion: _Motion) -> Solution:
    program, solution = motion.program_of({}), motion.solution
    system = Sensitivity.at(program, solution, motion.data_eps, motion.factored)
    rhs = motion.along(lambda moved: system.condition(moved, solution), motion.moves)
    # JAX cannot transpose the solve if some array of the right side does not depend on the moves.
    tie = sum(part.sum() for part in rhs)
    return system.inverse(tuple(jnp.where(False, tie, part) for part in rhs))
