"""Accelerated steps on the dual. The judge sees only the primal point that they imply."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._constraints.constrained_run import ConstrainedRun, Progress
from uarm_jax._constraints.dual_problem import Dual
from uarm_jax._judge.point import blank_point
from uarm_jax._judge.verdict import Proposal, Verdict, propose
from uarm_jax._loop.run import Run
from uarm_jax._loop.status import RUNNING, Status
from uarm_jax._objectives.loss import as_rhs_rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._utils.numerics import safe_divide
from uarm_jax._utils.tree import Blocks

# The inner run has no tolerance. Any other ending means that it has done what it could.
_PASSED_ON = RUNNING, Status.MAX_STEPS, Status.MAX_EVALUATIONS, Status.NONFINITE


class DualState(NamedTuple):
    """The state of the inner run, whichever kind that is."""

    inner: Any


class DualRun(ConstrainedRun[DualState]):
    """Takes one round of the `inner` run at a time.

    Attributes:
        dual: Without its problem and its rows, which that run holds.
    """

    inner: Run
    dual: Dual

    def begin(self, x: Blocks, key: Array) -> DualState:
        return DualState(self.inner.start((jnp.asarray(self.dual.shift),), key))

    def propose(self, method: DualState) -> tuple[DualState, Proposal]:
        dual, rows, inner = self.dual, self.rows, self.inner.advance(method.inner)
        report, (group,) = self.inner.report(inner), rows.groups
        (variables,), shape = report.x, (group.m, group.n_rhs)
        y = as_rhs_rows((variables - dual.shift).reshape(shape))
        x = self._primal(y.ravel(), report.multipliers)
        if dual.intercept is not None:
            y = _balanced(y)
            variables = y.T.reshape(variables.shape)

        def mismatch(z: Array) -> Array:
            slope = dual.linear - z.reshape(y.shape).T.reshape(variables.shape)
            return self.inner.problem.space.sum(BlockProx.gap, (variables,), (slope,))

        known = blank_point(self.problem, x), dual.diagonal, dual.diagonal, jnp.bool_(True)
        return DualState(inner), propose(self.problem, rows, x, y.ravel(), *known, mismatch)[1]

    def review(self, method: DualState, new: Proposal, verdict: Verdict) -> Progress:
        report = self.inner.report(method.inner)
        passed_on = jnp.isin(report.status, np.array(_PASSED_ON, np.int32))
        return Progress(
            steps=report.steps,
            epochs=report.epochs,
            evaluations=report.evaluations,
            failure=jnp.where(passed_on, report.status, jnp.int32(Status.PRECISION_LIMIT)),
            error=new.measures.gap,
            settled=jnp.bool_(True),
            updated=jnp.bool_(False),
            direction=jnp.zeros_like(new.y),
        )

    def _primal(self, y: Array, multipliers: list[Array] | None) -> Blocks:
        """Returns the x that minimizes the Lagrangian."""
        dual, tilt = self.dual, self.rows.rmatvec(y, accurate=True)
        others = [k for k in range(len(tilt)) if k != dual.intercept]
        flat = jnp.concatenate([tilt[k].ravel() for k in others])
        flat = -dual.conjugate._slope(flat.reshape(dual.columns, -1).T).T.ravel()
        parts = jnp.split(flat, np.cumsum([tilt[k].size for k in others])[:-1])
        if dual.intercept is not None and multipliers is not None:
            parts.insert(dual.intercept, -multipliers[0] / dual.level)
        return tuple(part.reshape(like.shape) for part, like in zip(parts, tilt, strict=True))


def _balanced(y: Array) -> Array:
    """Shrinks the heavier sign in each row of y until the row sums to 0. That keeps its bounds."""
    up, down = (jnp.maximum(v, 0).sum(axis=1, keepdims=True) for v in (y, -y))
    return y * safe_divide(jnp.minimum(up, down), jnp.where(y > 0, up, down))
