"""The optimality condition of a solution, linearized: the system that gives its derivatives.

It is the `FaceSystem` of Newton's method, in which active rows C add Cᵀy to the gradient. A change
that moves the prox-gradient step by b and the rows by −c gives

    (I − J)·ẋ + J·S·(H·ẋ + Cᵀẏ) = b,    C·ẋ = c.

Adding J·Cᵀ·Σ times the second equation to the first changes no solution, and gives a linear
objective curvature. Without constraints there is no y, and no second equation.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from optax import tree

from uarm_jax._constraints.dual import Dual
from uarm_jax._derivatives import dense, verified
from uarm_jax._estimation.matrix_norms import matrix_curvature
from uarm_jax._estimation.probing import entry_curvature, entry_norms
from uarm_jax._linalg.krylov import Operator
from uarm_jax._models import block_metric
from uarm_jax._models.block_metric import is_wide_kernel
from uarm_jax._models.conditioning import diagonal_scale
from uarm_jax._models.face import FaceSystem
from uarm_jax._objectives.kernel_quadratic import KernelProblem
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.scaled_prox import has_scaled_prox, lengthening, scaled_prox
from uarm_jax._prox.space import Space
from uarm_jax._utils.forward_mode import needs_forward_mode
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, abs_inner, inner, max_abs, ravel

# The blocks of x and then, if there are rows, their multipliers y.
Solution = tuple[Array, ...]


class Program(NamedTuple):
    """All that a solution depends on, and the `dual` if it was found there."""

    problem: Problem
    rows: Rows | None
    dual: Dual | None = None

    def primal(self, solution: Solution) -> Blocks:
        return solution[: len(self.problem.space.leaves)]

    def lagrangian(self, solution: Solution) -> Array:
        x = self.primal(solution)
        value = self.problem.value(x) + self.problem.penalty(x)
        if self.rows is None:
            return value
        return value + jnp.sum(self._multipliers(solution)[0] * self.slack(solution))

    def slack(self, solution: Solution) -> Array:
        """Returns Cx, less the bounds or kinks that the multipliers point to."""
        assert self.rows is not None
        return self.rows.matvec(solution[:-1]) - self._multipliers(solution)[1]

    def slope(self, solution: Solution) -> Blocks:
        """Returns ∇f + Cᵀy."""
        gradient = self.problem.value_and_grad(self.primal(solution))[1]
        if self.rows is None:
            return gradient
        return tree.add(gradient, self.rows.rmatvec(self._multipliers(solution)[0]))

    def _multipliers(self, solution: Solution) -> tuple[Array, Array]:
        """Returns y and what it points to. Beyond a kink, y is the slope and moves with it."""
        rows, y = self.rows, solution[-1]
        assert rows is not None
        if rows.least is None or rows.most is None:
            return y, rows.bounds_of(y)
        z = lax.stop_gradient(rows.matvec(solution[:-1]))
        above = (y >= rows.most) & ((y > 0) | (z > rows.upper))
        below = (y <= rows.least) & ((y < 0) | (z < rows.lower))
        side = jnp.where(above, 1, jnp.where(below, -1, y))
        return jnp.where(above, rows.most, jnp.where(below, rows.least, y)), rows.bounds_of(side)


@jax.jit(static_argnames="scaled")
def prox_step(
    space: Space, x: Blocks, slope: Blocks, steps: Blocks, scaled: bool = False
) -> Blocks:
    """Returns T. See `prox_steps` for `scaled`."""
    return space.map(functools.partial(_block_step, scaled=scaled), x, slope, steps)


def _block_step(prox: BlockProx, x: Array, g: Array, steps: Array, scaled: bool = False) -> Array:
    prox = prox.euclidean()
    if scaled and has_scaled_prox(prox):
        return scaled_prox(prox, x, g, steps)
    return prox.step(x, g, steps if prox.separable else steps[0])


def _prox_jacobian(space: Space, x: Blocks, model: "LocalModel") -> tuple[Operator, Blocks]:
    """Returns products with J, and the scale that brings the system's diagonal to about 1.

    J is stored if it is diagonal, or if the system is factored.
    """
    point, steps, stiffness = lax.stop_gradient((x, model.steps, model.stiffness))
    if model.matrix is None and not all(leaf.prox.separable for leaf in space.leaves):
        _, jacobian = jax.linearize(lambda x: prox_step(space, x, model.slope, steps, True), x)
        roots = tuple(map(jnp.sqrt, steps))
        norms = entry_norms(lambda v: tree.div(jacobian(tree.mul(roots, v)), roots), x)
        norms = lax.stop_gradient(norms)
        return jacobian, space.map(_scale, point, norms, tree.div(norms, steps))

    def of_block(prox: BlockProx, x: Array, g: Array, steps: Array) -> Array:
        step = functools.partial(_block_step, prox, g=g, steps=steps)
        if prox.separable:
            return jax.jvp(step, (x,), (jnp.ones_like(x),))[1]
        return jax.jacfwd(step)(x)

    def scale(prox: BlockProx, x: Array, J: Array, steps: Array, stiffness: Array) -> Array:
        if J.ndim == 1:
            return _scale(prox, x, J, J / steps)
        squares, own = J * J, jnp.where(stiffness > 0, stiffness, 1 / steps)
        norms_sq = squares.sum(axis=1)
        of_prox = jnp.maximum(jnp.diagonal(J) - norms_sq, 0) / steps
        return _scale(prox, x, jnp.sqrt(norms_sq), of_prox + jnp.sum(squares * own[None], axis=1))

    def product(J: Array, v: Array) -> Array:
        return J * v if J.ndim == 2 else jnp.einsum("nij,nj->ni", J, v)

    blocks = space.map(of_block, x, model.slope, model.steps)
    scales = space.map(scale, point, lax.stop_gradient(blocks), steps, stiffness)
    return lambda v: tuple(map(product, blocks, v)), scales


def _scale(prox: BlockProx, x: Array, norms: Array, diagonal: Array) -> Array:
    """It is 0 where the row of J has a norm near rounding, so that the entry stays on its face."""
    info = jnp.finfo(x.dtype)
    least = float(info.eps) ** verified.RESOLVED
    if getattr(prox.penalty, "entropy", None) is not None:  # The row of a tiny entry is accurate.
        least = jnp.maximum(least * safe_divide(x, x.max()), info.tiny**0.5)
    return jnp.where(norms > least, lax.rsqrt(diagonal), 0)


class LocalModel(NamedTuple):
    """The problem at a solution.

    Attributes:
        slope: ∇f + Cᵀy.
        hessian: Products with H, which have derivatives themselves.
        matrix: H, if the system is to be factored.
        stiffness: About the diagonal of H + CᵀΣC.
        steps: S, which fit the scale of each variable.
        sigma: Σ, which is 0 on the rows that are not active. None without rows.
        rounding: What was taken from the slope as its error, or None.
    """

    slope: Blocks
    hessian: Operator
    matrix: Array | None
    stiffness: Blocks
    steps: Blocks
    sigma: Array | None
    rounding: Blocks | None


def local_model(program: Program, solution: Solution, factored: bool) -> LocalModel:
    """Expands `program` at its `solution`."""
    problem, x = program.problem, program.primal(solution)
    gradient, hessian = _linearized(lambda x: problem.value_and_grad(x)[1], x)
    point, slopes, products = lax.stop_gradient((x, finite(gradient), hessian))
    (problem, rows), matrix = lax.stop_gradient((problem, program.rows)), None
    if factored:
        (matrix,) = finite((problem.hessian(point, problem.matvec(point)),))
        stiffness = problem.space.unravel(diagonal_scale(matrix))
    elif isinstance(problem, KernelProblem):
        stiffness = problem.diagonal()
    elif problem.structured:
        bounds = matrix_curvature(problem, problem.matvec(point), local=True)
        stiffness = bounds.diagonal  # type: ignore[assignment]
    else:
        stiffness = entry_curvature(lambda v: finite(products(v)), point)
    space, slope, sigma = problem.space, gradient, None
    if rows is not None:
        sigma, slope = (
            _row_weights(
                space, rows, point, lax.stop_gradient(solution[-1]), slopes, stiffness, factored
            ),
            program.slope(solution),
        )
        stiffness = tree.add(stiffness, rows.squared().rmatvec(sigma))
    steps = prox_steps(space, point, slopes, stiffness, scaled=not factored)
    rounding = None
    if rows is not None:
        fixed = lax.stop_gradient(slope)
        to = prox_step(space, point, fixed, steps, not factored)
        rounding = lax.stop_gradient(tuple(map(_slope_error, point, to, slopes, fixed)))
        slope = tree.sub(slope, rounding)
    return LocalModel(slope, hessian, matrix, stiffness, steps, sigma, rounding)


def _row_weights(
    space: Space, rows: Rows, x: Blocks, y: Array, slopes: Blocks, stiffness: Blocks, factored: bool
) -> Array:
    """Returns Σ."""
    steps = prox_steps(space, x, slopes, stiffness)
    # A curvature that is small beside the slope says nothing of how far an entry would move.
    lengths = jax.tree.map(jnp.minimum, steps, prox_steps(space, x, slopes, tree.zeros_like(x)))
    lengths = tree.where(max_abs(stiffness) * max_abs(x) >= max_abs(slopes), steps, lengths)
    if factored:
        # No entry moves further than its pull lets it change the value. Else the softest would
        # fill every row. Half the digits of its curvature are kept.
        pulls, kept = rows.absolute().rmatvec(jnp.abs(y)), float(jnp.finfo(y.dtype).eps) ** 0.5
        level = abs_inner(pulls, x)
        lengths = tuple(
            jnp.minimum(length, jnp.maximum(safe_divide(level, pull * pull, jnp.inf), kept * step))
            for length, pull, step in zip(lengths, pulls, steps, strict=True)
        )
    held = (y != 0) | (rows.lower == rows.upper)
    active = held & (rows.pieces.least < y) & (y < rows.pieces.most)
    # An entry without curvature has no length of its own. It moves its rows no further than the
    # others do, or its unit could make theirs look like rounding.
    squares, ones = rows.squared(), active.astype(y.dtype)
    curved = tuple(jnp.where(D > 0, v, 0) for D, v in zip(stiffness, lengths, strict=True))

    def capped(D: Array, length: Array, reach: Array, norm_sq: Array) -> Array:
        most = safe_divide(safe_divide(reach, norm_sq), norm_sq)
        return jnp.where((D > 0) | (most == 0), length, jnp.minimum(length, most))

    sums = squares.rmatvec(ones * squares.matvec(curved)), squares.rmatvec(ones)
    lengths = tuple(map(capped, stiffness, lengths, *sums))
    return jnp.where(active, safe_divide(1, squares.matvec(lengths)), 0)


def _slope_error(x: Array, to: Array, gradient: Array, slope: Array) -> Array:
    """Returns the slope of the free entries, where Cᵀy cancels the gradient to its rounding.

    A long step along it would reach a bound that is nearly active, and hold the entry there.
    """
    resolved = float(jnp.finfo(x.dtype).eps) ** verified.RESOLVED
    return jnp.where((to != x) & (jnp.abs(slope) <= resolved * jnp.abs(gradient)), slope, 0)


def _linearized(gradient: Operator, x: Blocks) -> tuple[Blocks, Operator]:
    """H is symmetric, so reverse mode gives its products, and it passes a `custom_vjp`."""
    value, pullback = jax.vjp(gradient, x)
    try:
        jax.eval_shape(pullback, x)
    except ValueError as error:
        if not needs_forward_mode(error):
            raise
        # Products through a loop could not be transposed, but those with a matrix can.
        flat, unravel = ravel_pytree(x)
        H = jax.jacfwd(lambda v: ravel_pytree(gradient(unravel(v)))[0])(flat)
        return value, Partial(lambda H, v: unravel(H @ ravel_pytree(v)[0]), H)
    return value, Partial(lambda pullback, v: pullback(v)[0], pullback)


def prox_steps(
    space: Space, x: Blocks, gradient: Blocks, stiffness: Blocks, *, scaled: bool = False
) -> Blocks:
    """Returns S, from each entry's curvature or else from its slope.

    Entries that share a prox share a step. The stiffest one's magnifies no error of the point.
    If `scaled`, far softer ones get longer steps, without which an iteration would not see them.
    """
    x_scale = jnp.where(max_abs(x) > 0, max_abs(x), 1)
    common = safe_divide(1, max_abs(stiffness), safe_divide(x_scale, max_abs(gradient), 1))

    def of_block(prox: BlockProx, x: Array, g: Array, stiffness: Array) -> Array:
        slope, own = jnp.abs(g), stiffness
        if not prox.euclidean().separable:
            counted = ((x != 0) | (x == 0).all()) & (stiffness > 0)
            slope, stiffness = slope.max(), stiffness.max(where=counted, initial=0)
        # Without curvature, any step will do that rounding does not swallow.
        steps = safe_divide(1, stiffness, safe_divide(x_scale, slope, common))
        if scaled and has_scaled_prox(prox) and not prox.euclidean().separable:
            return steps * lengthening(own, stiffness)
        return jnp.broadcast_to(steps, x.shape)

    return space.map(of_block, x, gradient, stiffness)


class Sensitivity(NamedTuple):
    """The linear system. Its vectors are laid out like a `Solution`."""

    program: Program
    model: LocalModel
    face: FaceSystem
    data_eps: float

    @classmethod
    def at(
        cls, program: Program, solution: Solution, data_eps: float, factored: bool
    ) -> "Sensitivity":
        model, space = local_model(program, solution, factored), program.problem.space
        jacobian, scale = _prox_jacobian(space, program.primal(solution), model)

        def hessian(v: Blocks) -> Blocks:
            if model.matrix is None:
                return finite(model.hessian(v))
            return space.unravel(model.matrix @ ravel(v))

        return cls(program, model, FaceSystem(jacobian, hessian, model.steps, scale), data_eps)

    def inverse(self, b: Solution) -> Solution:
        """Solves the system, as a linear function that has a transpose and derivatives."""
        response = jax.jit(self._response)  # Both directions share one trace.
        return lax.custom_linear_solve(
            self._matvec,
            b,
            solve=lambda _, b: self._solve(response, b),
            transpose_solve=lambda _, c: self._transpose_solve(response, c),
        )

    def condition(self, program: Program, solution: Solution) -> Solution:
        """What b and c are the changes of, as `program` moves."""
        space, x = program.problem.space, program.primal(solution)
        slope, rounding = program.slope(solution), self.model.rounding
        slope = slope if rounding is None else tree.sub(slope, rounding)
        step = prox_step(space, x, slope, self.model.steps, self.model.matrix is None)
        return step if program.rows is None else (*step, -self._active(program.slack(solution)))

    def _matvec(self, v: Solution) -> Solution:
        """The left sides. The multiplier of a row that is not active stays 0."""
        dx = self.program.primal(v)
        change = self._plus_rows(self.model.hessian(dx), v[-1])
        moved = tree.sub(dx, self.face.jacobian(tree.sub(dx, tree.mul(self.model.steps, change))))
        return self._joined(moved, lambda: self._rows(dx) + self._inactive(v[-1]))

    def _solve(self, response: Operator, b: Solution) -> Solution:
        slope, p = self.face.right_slope(self.program.primal(b))
        found = response(self._joined(slope, lambda: self._active(b[-1]) - self._rows(p)))
        return tree.add(self._joined(p, lambda: self._inactive(b[-1])), found)

    def _transpose_solve(self, response: Operator, c: Solution) -> Solution:
        move, face = self.program.primal(found := response(c)), self.face
        slope, pull = tree.div(move, face.steps), self._plus_rows(face.hessian(move), found[-1])
        rest = tree.sub(tree.add(self.program.primal(c), slope), pull)
        held = tree.sub(rest, face.transposed(rest))
        return self._joined(tree.add(slope, held), lambda: self._inactive(c[-1]) + found[-1])

    def _joined(self, x: Blocks, y: Callable[[], Array]) -> Solution:
        return x if self.program.rows is None else (*x, y())

    def _active(self, y: Array) -> Array:
        assert self.model.sigma is not None
        return jnp.where(self.model.sigma > 0, y, 0)

    def _rows(self, v: Blocks) -> Array:
        assert self.program.rows is not None
        return self._active(self.program.rows.matvec(v))

    def _plus_rows(self, v: Blocks, y: Array) -> Blocks:
        """Returns v + Cᵀy. Without rows, y is not read."""
        rows = self.program.rows
        return v if rows is None else tree.add(v, rows.rmatvec(self._active(y)))

    def _inactive(self, y: Array) -> Array:
        return y - self._active(y)

    def _response(self, rhs: Solution) -> Solution:
        """Returns J·w and ẏ from the symmetric system, for right sides that still lack their J."""
        primal, sigma = self.program.primal, self.model.sigma
        if is_wide_kernel(*self.program[:2]):
            return self._response_by_blocks(rhs)
        # Products that go through the data resolve less curvature than a stored Hessian does.
        face = self.face._replace(hessian=lambda v: finite(self.model.hessian(v)))
        roots = None if sigma is None else jnp.sqrt(sigma)

        def operator(v: Solution) -> Solution:
            slope, Jw = face.left_slope(primal(v))
            if roots is None:
                return face.restricted(slope)
            z = roots * self._rows(Jw)
            return (*face.restricted(self._plus_rows(slope, roots * (z + v[-1]))), z)

        def curvature(v: Solution) -> Array:
            form = inner(Jw := face.move(primal(v)), face.hessian(Jw))
            if roots is None:
                return form
            pull = face.restricted(self._plus_rows(tree.zeros_like(Jw), roots * v[-1]))
            return form + jnp.sum(jnp.square(roots * self._rows(Jw))) + inner(pull, pull)

        def visible(v: Solution) -> Solution:
            """Drops what J does, such as a shift of all entries of a simplex."""
            kept = tuple(map(safe_divide, face.move(primal(v)), face.scale))
            return self._joined(kept, lambda: v[-1])

        if roots is None:
            b = face.restricted(rhs)
        else:
            slope = self._plus_rows(rhs[:-1], roots * roots * rhs[-1])
            b = (*face.restricted(slope), roots * rhs[-1])
        system = verified.System(operator, curvature, visible, len(face.steps), self.data_eps)
        if self.model.matrix is not None:
            found = dense.solve(system, *self._matrices(roots), b)
        elif roots is None:
            solver = verified.krylov_solver(operator, system.depth(b[0].dtype))
            found = verified.solve_or_nan(system, solver, b)
        else:
            found = verified.solve_or_nan(system, verified.saddle_point_solver(operator, b), b)
        move = face.move(primal(found))
        return move if roots is None else (*move, roots * found[-1])

    def _response_by_blocks(self, rhs: Solution) -> Solution:
        """Does so by the steps that solved a kernel problem. J is 1/(1 + S·ridge), or 0."""
        problem, rows, face = *self.program[:2], self.face
        matrix, (steps,), (leaf,) = problem.objective.matrix, face.steps, problem.space.leaves
        (J,), row = face.jacobian((jnp.ones_like(steps),)), None
        if rows is not None:
            row = rows.rmatvec(self._active(jnp.ones_like(rhs[-1])))[0].reshape(matrix.shape[0], -1)
        terms = -rhs[0], safe_divide(1 - J, J * steps), face.scale[0] > 0
        q, ridge, free = (v.reshape(matrix.shape[0], -1) for v in terms)
        if problem.space.smooth and not any(leaf.varies) and leaf.p == 1:
            ridge, free = ridge[:, :1], free[:, :1]
        system = block_metric.Quadratic(matrix, q, ridge, free, row)
        move, y = system.solve(
            None if rows is None else rhs[-1], self.data_eps**verified.ACCURATE / 10
        )
        return self._joined((move.reshape(steps.shape),), lambda: y)

    def _matrices(self, roots: Array | None) -> tuple[Array, Array]:
        """Returns the blocks M and B of the symmetric system."""
        face, space, rows = self.face, self.program.problem.space, self.program.rows

        def restricted(slope: Array) -> Array:
            return ravel(face.restricted(space.unravel(slope)))

        def column(v: Array) -> Array:
            return restricted(ravel(face.left_slope(space.unravel(v))[0]))

        M = jax.vmap(column)(jnp.eye(space.size, dtype=face.steps[0].dtype))
        if rows is None or roots is None:
            return M, M[:0]
        B = roots[:, None] * jax.vmap(restricted)(rows.to_dense())
        return M + B.T @ B, B


def finite(blocks: Blocks) -> Blocks:
    """Drops what is infinite. At a solution that is only on a bound, where x does not respond."""
    return tuple(jnp.where(jnp.isfinite(rows), rows, 0) for rows in blocks)
