"""A change of problem: steps on the dual, whose point implies the x and the y that are proposed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._certificate.certificate import Multipliers
from uarm_jax._certificate.point import Scaling, evaluate, unevaluated
from uarm_jax._constraints.dual_problem import Dual
from uarm_jax._loop.method import Feedback, Method, Proposal, Symptoms
from uarm_jax._objectives.loss import as_rhs_rows
from uarm_jax._objectives.problem import Problem
from uarm_jax._objectives.rows import Rows
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks, inner, ravel


class OnDual(Method):
    """Runs the `inner` method on the `dual`. The loop sees only the primal point."""

    inner: Method
    dual: Dual

    patience = 1000

    def least_evaluations(self, problem: Problem) -> int:
        return self.inner.least_evaluations(self.dual.problem)

    def init(
        self, problem: Problem, rows: Rows | None, x: Blocks, y: Array | None, seed: Array
    ) -> tuple[Any, Any]:
        dual = self.dual.shifted(offsets := self.dual.offsets())
        balance = None if dual.rows is None else jnp.zeros(dual.rows.size, problem.dtype)
        constants, state = self.inner.init(dual.problem, dual.rows, (dual.shift,), balance, seed)
        return (constants, offsets), state

    def step(
        self, problem: Problem, rows: Rows | None, constants: Any, state: Any, feedback: Feedback
    ) -> tuple[Any, Proposal]:
        assert rows is not None
        dual, last, (group,) = self.dual.shifted(constants[1]), feedback.certificate, rows.groups
        # The primal gap is about that of the dual.
        seen = feedback._replace(certificate=last._replace(block_gap=last.gap))
        state, found = self.inner.step(dual.problem, dual.rows, constants[0], state, seen)
        (variables,) = found.point.x
        y = as_rhs_rows((variables - dual.shift).reshape(group.m, group.n_rhs))
        balance = found.multipliers and found.multipliers.y
        x = _primal(dual, rows.rmatvec(y.ravel()), balance)
        if dual.intercept is not None:
            by_class = dual.problem.space.leaves[0].prox.is_simplex
            y = _circulating(y, dual.shift.T > 0) if by_class else _balanced(y)
        flat = y.T.reshape(variables.shape)
        conjugate = inner(dual.linear, flat) + dual.problem.penalty((flat + dual.shift,))
        point = evaluate(problem, x, *(blank := unevaluated(problem, x)))
        scaling = Scaling(
            blank[1].lipschitz, dual.diagonal, blank[1].moves, found.scaling.residual_sq
        )
        multipliers = Multipliers(y.ravel(), conjugate, dual.intercept is not None)
        never = jnp.full_like(conjugate, jnp.inf)
        symptoms = Symptoms(undefined=found.symptoms.undefined)
        return state, Proposal(
            point,
            scaling,
            never,
            0 * conjugate,
            found.work,
            symptoms,
            multipliers,
            y.ravel(),
            dual.diagonal,
        )


def _primal(dual: Dual, pull: Blocks, balance: Array | None) -> Blocks:
    """Returns the x that minimizes the Lagrangian, for the `pull` Cᵀy."""
    others = [k for k in range(len(pull)) if k != dual.intercept]
    flat = ravel([pull[k] for k in others])
    flat = -dual.conjugate._slope(flat.reshape(dual.columns, -1).T).T.ravel()
    parts = jnp.split(flat, np.cumsum([pull[k].size for k in others])[:-1])
    if dual.intercept is not None and balance is not None:
        parts.insert(dual.intercept, -balance / dual.level)
    return tuple(part.reshape(like.shape) for part, like in zip(parts, pull, strict=True))


def _balanced(y: Array) -> Array:
    """Shrinks the heavier sign in each row of y until the row sums to 0. That keeps its bounds."""
    up, down = (jnp.maximum(v, 0).sum(axis=1, keepdims=True) for v in (y, -y))
    return y * safe_divide(jnp.minimum(up, down), jnp.where(y > 0, up, down))


def _circulating(y: Array, own: Array) -> Array:
    """Does so for Crammer and Singer's loss, by shrinking all samples of a class alike.

    The flows between classes are the rates of a Markov chain, and a stationary law balances them.
    """
    others, own = jnp.where(own, 0, y), own.astype(y.dtype)
    y = others - own * others.sum(axis=0, keepdims=True)
    flows = jnp.einsum("cm,pm->cp", y, own)
    shares = jnp.maximum(1 - jnp.linalg.lstsq(flows, flows.sum(axis=1))[0], 0)
    return y * jnp.einsum("p,pm->m", safe_divide(shares, shares.max()), own)[None]
