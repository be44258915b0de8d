"""Derivatives of a solution, from its optimality condition rather than from the iterations.

A solution is a fixed point of the Euclidean step T(x, θ) = prox(x − S·∇f(x, θ)), whatever geometry
found it and whatever the steps S are. So with the Hessian H of f and the Jacobian J of the prox,

    (I − J·(I − S·H))·ẋ = b,  where b = ∂T/∂θ·θ̇.

J is symmetric, and knows the active constraints. Writing ẋ = b + J·w makes the system symmetric:

    (S⁻¹·(J − J²) + J·H·J)·w = J·(S⁻¹ − H)·b.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from uarm_jax._estimation.probing import equilibrate, row_norms
from uarm_jax._linalg.krylov import Operator, conjugate_residuals
from uarm_jax._loop.result import Result
from uarm_jax._objectives.black_box import BlackBox
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.evaluator import TracedFunction
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.space import Space, build_space
from uarm_jax._utils.boundary import solver_settings
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner, max_abs
from uarm_jax._utils.validation import Checks, is_traced

Tree = TypeVar("Tree")
# The tangents of those leaves of a problem that have one, by position.
Moves = dict[int, Array]


def stop_gradients(problem: Problem, inputs: Tree) -> Tree:
    """Hides the `inputs` of a solve from autodiff. A black box must see it, to refuse by name."""
    if not is_traced(inputs) or isinstance(problem.objective, BlackBox):
        return inputs
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, inputs)


def with_implicit_jvp(problem: Problem, result: Result, rows=None) -> Result:
    """Gives the solution of `problem` and its value their derivatives, of every order."""
    if not is_traced(problem) or isinstance(problem.objective, BlackBox):
        return result
    x = problem.space.split(result.x)
    value = _optimum(problem, x, result.value)
    return result._replace(x=problem.space.join(_solution(problem, x)), value=value)


@jax.custom_jvp
def _solution(problem: Problem, x: Blocks) -> Blocks:
    return x


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Blocks, Blocks]:
    x = _solution(*primals)  # Differentiating this rule then comes back to it.
    return x, _solution_tangent(primals[0], x, _moves(primals[0], tangents[0]))


@jax.custom_jvp
def _optimum(problem: Problem, x: Blocks, value: Array) -> Array:
    return value


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, x, _ = primals
    moves = _moves(problem, tangents[0])
    return _optimum(*primals), _optimum_tangent(problem, _solution(problem, x), moves)


def _moves(problem: Problem, tangent: Problem) -> Moves:
    if isinstance(problem.objective, TracedFunction):
        raise TypeError(
            "A solve cannot be differentiated if its `fun` takes `key=` or `accuracy=`: its values "
            "are inexact."
        )
    return {
        k: leaf
        for k, leaf in enumerate(jax.tree.leaves(tangent))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }


def _along(fn: Callable[[Problem], Tree], problem: Problem, moves: Moves) -> Tree:
    """Differentiates `fn` along `moves`. A leaf at rest, such as a large matrix, costs nothing."""
    leaves, structure = jax.tree.flatten(problem)

    def of_moving(moving: Moves) -> Tree:
        return fn(jax.tree.unflatten(structure, [moving.get(*pair) for pair in enumerate(leaves)]))

    return jax.jvp(of_moving, ({k: leaves[k] for k in moves},), (moves,))[1]


@solver_settings()
@jax.jit
def _optimum_tangent(problem: Problem, x: Blocks, moves: Moves) -> Array:
    """The envelope theorem: of all that moves x, only a moving boundary changes the value."""

    def total(problem: Problem, x: Blocks) -> Array:
        return problem.value(x) + problem.penalty(x)

    change = _along(lambda problem: total(problem, x), problem, moves)
    numbered = jax.tree.unflatten(jax.tree.structure(problem), range(len(jax.tree.leaves(problem))))
    in_domains = jax.tree.leaves([leaf.prox.domain for leaf in numbered.space.leaves])
    boundary = {k: moves[k] for k in in_domains if k in moves}
    if not boundary:
        return change
    gradient, _, steps = _local_model(problem, x)
    shift = _along(lambda problem: _prox(problem, x, gradient, steps), problem, boundary)
    return change + inner(_finite(jax.grad(total, 1)(problem, x)), shift)


@solver_settings()
@jax.jit
def _solution_tangent(problem: Problem, x: Blocks, moves: Moves) -> Blocks:
    gradient, hessian, steps = _local_model(problem, x)
    _, jacobian = jax.linearize(lambda x: _prox(problem, x, gradient, steps), x)

    def step(problem: Problem) -> Blocks:
        return _prox(problem, x, problem.value_and_grad(x)[1], steps)

    def system(v: Blocks) -> Blocks:
        return optax.tree.add_scale(
            v, -1, jacobian(optax.tree.add_scale(v, -1, optax.tree.mul(steps, hessian(v))))
        )

    def over_steps(v: Blocks) -> Blocks:
        return jax.tree.map(jnp.divide, v, steps)

    def coupling(v: Blocks) -> Blocks:
        """(S⁻¹ − H)·v."""
        return optax.tree.add_scale(over_steps(v), -1, _finite(hessian(v)))

    def response(v: Blocks) -> Blocks:
        """J·M⁺·J·v for the symmetric matrix M, which is about J/S where J is small."""
        # A row of J near the level of rounding adds no more than that to the result.
        least = float(jnp.finfo(problem.dtype).eps) ** 0.8
        scale = tuple(
            jnp.where(norms > least, jnp.sqrt(own / norms), 0)
            for own, norms in zip(steps, _row_norms(jacobian, x), strict=True)
        )

        def symmetric(w: Blocks) -> Blocks:
            w = optax.tree.mul(scale, w)
            return optax.tree.mul(
                scale, jacobian(optax.tree.add_scale(over_steps(w), -1, coupling(jacobian(w))))
            )

        return jacobian(
            optax.tree.mul(scale, _least_squares(symmetric, optax.tree.mul(scale, jacobian(v))))
        )

    return lax.custom_linear_solve(
        system,
        _along(step, problem, moves),
        solve=lambda _, b: optax.tree.add_scale(b, 1, response(coupling(b))),
        transpose_solve=lambda _, c: optax.tree.add_scale(c, 1, coupling(response(c))),
    )


@jax.jit
def _prox(problem: Problem, x: Blocks, gradient: Blocks, steps: Blocks) -> Blocks:
    def block(prox: BlockProx, x: Array, g: Array, steps: Array) -> Array:
        prox = prox.euclidean()
        return prox.step(x, g, steps if prox.separable else steps[0])

    return problem.space.map(block, x, gradient, steps)


def _local_model(problem: Problem, x: Blocks) -> tuple[Blocks, Operator, Blocks]:
    """Returns ∇f, products with H, and steps S that fit the scale of each variable."""
    # H is symmetric, so reverse mode gives its products, and it passes a `custom_vjp`.
    gradient, pullback = jax.vjp(lambda x: problem.value_and_grad(x)[1], x)

    def hessian(v: Blocks) -> Blocks:
        return pullback(v)[0]

    point, slopes, products = lax.stop_gradient((x, _finite(gradient), pullback))
    stiffness = _equilibrate(lambda v: _finite(products(v)[0]), point)
    x_scale = jnp.where(max_abs(point) > 0, max_abs(point), 1)
    common = safe_divide(1, max_abs(stiffness), safe_divide(x_scale, max_abs(slopes), 1))

    def block_steps(prox: BlockProx, x: Array, g: Array, stiffness: Array) -> Array:
        slope = jnp.abs(g)
        if not prox.euclidean().separable:
            # Entries that share a prox share a step. Those that rest at 0 have no say in it.
            slope, stiffness = slope.max(), jnp.where((x != 0) | (x == 0).all(), stiffness, 0).max()
        # Without curvature, any step will do that rounding does not swallow.
        return jnp.broadcast_to(
            safe_divide(1, stiffness, safe_divide(x_scale, slope, common)), x.shape
        )

    return gradient, hessian, problem.space.map(block_steps, point, slopes, stiffness)


def _least_squares(operator: Operator, b: Blocks) -> Blocks:
    goal = float(jnp.finfo(b[0].dtype).eps) ** 0.8 * max_abs(b)
    limit = min(1000 * sum(rows.size for rows in b), 10**6)
    return conjugate_residuals(
        lambda v: (operator(v), ()), b, lambda r: max_abs(r) <= goal, limit
    ).x


def _by_entry(operator: Operator, x: Blocks) -> tuple[Space, Operator, Blocks]:
    """Returns a space in which each entry is a block, the operator on it, and a 1 for each."""
    space = build_space(x, None, None, x[0].dtype, Checks())
    ones = tuple(jnp.ones(rows.size, rows.dtype) for rows in x)
    return space, lambda v: space.split(operator(space.join(v))), ones


def _row_norms(operator: Operator, x: Blocks) -> Blocks:
    space, operator, ones = _by_entry(operator, x)
    return space.join(row_norms(space, operator, ones, jnp.uint32(0))[0])


def _equilibrate(hvp: Operator, x: Blocks) -> Blocks:
    space, hvp, ones = _by_entry(hvp, x)
    return space.join(equilibrate(space, hvp, ones, ones, jnp.bool_(True), jnp.uint32(0)).lipschitz)


def _finite(blocks: Blocks) -> Blocks:
    """Drops what is infinite. At a solution that is only on a bound, where x does not respond."""
    return tuple(jnp.where(jnp.isfinite(rows), rows, 0) for rows in blocks)
