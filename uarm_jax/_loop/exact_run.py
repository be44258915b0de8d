"""The run for exact gradients. Each round takes a step of the method, and judges its proposal."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from uarm_jax._certificate.certificate import Certificate, certify
from uarm_jax._certificate.feasibility import prove_infeasible
from uarm_jax._certificate.rays import falls_along_ray, may_be_unbounded
from uarm_jax._certificate.tolerances import ULPS, default_tolerance, has_escaped
from uarm_jax._loop.cost import ROUND_BUDGET
from uarm_jax._loop.method import Feedback, Method, Proposal
from uarm_jax._loop.run import DEFAULT_EPOCHS, Report, Run
from uarm_jax._loop.status import Findings
from uarm_jax._loop.stopping import Memory, Stopping
from uarm_jax._objectives.kernel_quadratic import KernelProblem
from uarm_jax._objectives.problem import degree
from uarm_jax._objectives.rows import Rows
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._prox.simplex import Simplex
from uarm_jax._utils.control_flow import select, when
from uarm_jax._utils.count import Count
from uarm_jax._utils.keys import as_key
from uarm_jax._utils.module import static
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray

_ENTRY_ATTEMPTS = 5  # Rounds in which a method may look for a point where the objective is finite.


class Tally(NamedTuple):
    """The scalars of a run.

    Attributes:
        memory: That of the rules.
        target: The error that the method aims at next.
        rounds: With `steps`, `epochs` and `evaluations`, the work so far.
        refuted: Whether the gap is void, as the objective is not convex or the rows conflict.
    """

    memory: Memory
    target: Array
    rounds: Array
    steps: Count
    epochs: Array
    evaluations: Count
    refuted: Array


class State(NamedTuple):
    """The method's own state, the best point with its multipliers, and the scalars."""

    method: Any
    x: Blocks
    y: Array | None
    tally: Tally


class ExactRun(Run):
    """Runs a method until a certificate or a rule ends it.

    Attributes:
        rows: The terms h(Cx), or None.
        multipliers: Those to start from, or None without rows.
        dtype: The user's type, which x is returned in.
    """

    rows: Rows | None
    multipliers: AnyArray | None
    method: Method
    dtype: np.dtype = static()

    @property
    def epochs_in_a_leg(self) -> float:
        if not isinstance(self.problem, KernelProblem):
            return super().epochs_in_a_leg
        return ROUND_BUDGET / self.problem.objective.matrix.shape[0] ** 2

    @property
    def _stopping(self) -> Stopping:
        polyhedral = self.problem.space.polyhedral and (self.rows is None or self.rows.polyhedral)
        quadratic = polyhedral and degree(self.problem) <= 2 and self.method.exact_models
        answer_eps = float(jnp.finfo(self.dtype).eps)
        iterative = self.method.exact_models and not polyhedral
        models = quadratic, iterative, self.method.exact_models
        return Stopping(self.method.patience, *models, self.problem.eps, answer_eps)

    def start(self, x: Blocks, key: AnyArray) -> tuple[Any, State]:
        first, second = jax.random.key_data(as_key(key))[-2:].astype(jnp.uint32)
        x, seed = self.problem.project(x), hash_uint32(hash_uint32(first) + second)
        constants, own = self.method.init(self.problem, self.rows, x, self.multipliers, seed)
        zero, none = jnp.zeros((), self.problem.dtype), jnp.int32(0)
        count, memory = Count(none, none), Memory.blank(self.problem.dtype)
        tally = Tally(memory, zero, none, count, zero, count, jnp.bool_(False))
        return constants, State(own, x, self.multipliers, tally)

    def advance(self, constants: Any, state: State) -> tuple[State, Findings]:
        problem, rows, limits, tally = self.problem, self.rows, self.limits, state.tally
        left = tally.steps.until(limits.max_steps), tally.evaluations.until(limits.max_evaluations)
        feedback = Feedback(tally.memory.last, tally.target, *left)
        own, proposal = self.method.step(problem, rows, constants, state.method, feedback)
        tol = jnp.where(limits.tol > 0, limits.tol, default_tolerance(self.dtype))
        point, multipliers = proposal.point, proposal.multipliers
        new = certify(problem, rows, point, proposal.scaling, multipliers, proposal.modulus, tol)
        if proposal.length_sq is not None:
            length_sq = jnp.fmin(new.spread_sq, jnp.abs(proposal.length_sq) + new.variation)
            new = new._replace(spread_sq=jnp.where(new.spread_sq < jnp.inf, length_sq, jnp.inf))

        symptoms = proposal.symptoms._replace(ray=self._shows_ray(state, proposal, new))
        proof, conflict = None, symptoms.conflict
        if rows is not None and rows.constrained and proposal.change is not None:
            search = functools.partial(prove_infeasible, problem.space, rows, point.x)
            suspect = conflict & (new.excess > 1) & ~(tally.memory.best.excess <= 1)
            proof, conflict = when(
                suspect, lambda v: search(v[0]), (proposal.change, jnp.bool_(False))
            )
        symptoms = symptoms._replace(conflict=proof is not None and conflict)

        tally, keep, found = self._decide(tally, new, proposal._replace(symptoms=symptoms))
        y = multipliers and (multipliers.y if multipliers.found is None else multipliers.found)
        x, y = select(keep, (point.x, y), (state.x, state.y))
        return State(own, x, y if proof is None else select(conflict, proof, y), tally), found

    def _decide(
        self, tally: Tally, new: Certificate, proposal: Proposal
    ) -> tuple[Tally, Array, Findings]:
        """Enters a proposal. Also says whether it is the best point, and what the round showed."""
        stopping = self._stopping
        limits = self.limits
        symptoms = proposal.symptoms
        work = proposal.work
        # A point that the user's type cannot hold is of no use.
        overflows = jnp.maximum(new.largest, jnp.abs(new.value)) > jnp.finfo(self.dtype).max
        new = new._replace(magnitude=jnp.where(overflows & (new.value < 0), jnp.nan, new.magnitude))
        facts = proposal.decrement, proposal.move_sq, work.time, symptoms.kink
        memory, verdict = stopping.judge(limits, tally.memory, new, *facts)
        steps, evaluations = tally.steps.plus(work.steps), tally.evaluations.plus(work.evaluations)
        epochs, rounds = tally.epochs + work.epochs, tally.rounds + 1
        exhausted = ~limits.budgeted & (jnp.maximum(epochs, memory.time / 10) > DEFAULT_EPOCHS)
        out_of_steps = (steps.until(limits.max_steps) == 0) | exhausted
        out_of_evaluations = evaluations.until(
            limits.max_evaluations
        ) < self.method.least_evaluations(self.problem)
        ending = (rounds >= _ENTRY_ATTEMPTS) | out_of_steps | out_of_evaluations
        # Where the terms of the start have all but cancelled, their rounding can feign curvature.
        faded = new.magnitude + new.x_norm_sq < stopping.eps**0.5 * memory.first.magnitude
        found = Findings(
            undefined=~memory.best.finite & ending,
            nonconvex=symptoms.concave & new.finite & ~faded,
            # If x will not settle, as it need not where it is not unique, the value is still right.
            converged=verdict.solved | (memory.accepted & (verdict.stalled | exhausted)),
            infeasible=symptoms.conflict,
            unbounded=symptoms.ray,
            diverged=symptoms.diverging,
            stuck=verdict.stalled & memory.best.finite,
            met_undefined=symptoms.undefined,
            noisy=jnp.bool_(False),
            near_rounding=verdict.at_floor,
            out_of_steps=out_of_steps,
            out_of_evaluations=out_of_evaluations,
        )
        target, refuted = stopping.target(limits, memory), found.nonconvex | found.infeasible
        return (
            Tally(memory, target, rounds, steps, epochs, evaluations, refuted),
            verdict.keep,
            found,
        )

    def _shows_ray(self, state: State, proposal: Proposal, new: Certificate) -> Array:
        """Whether the method has a ray, or the way from the best point to the new one is one."""
        best = state.tally.memory.best
        if not may_be_unbounded(self.problem):
            return jnp.bool_(False)
        fall, no = best.value - new.value, jnp.bool_(False)
        suspect = (
            (new.value < 0) & (fall > new.rounding) & (new.gap == jnp.inf) & (best.excess <= 1)
        )
        diagonal, exact = proposal.scaling.diagonal, self.method.exact_models
        ray = state.x, proposal.point.x, new.value, fall, diagonal, exact
        follows = when(suspect, lambda _: falls_along_ray(self.problem, self.rows, *ray), no)
        escaped = has_escaped(new.largest, new.value) | (new.value == -jnp.inf)
        return follows | (
            (proposal.symptoms.ray | escaped) & (new.excess <= 1) & (new.gap == jnp.inf)
        )

    def report(self, state: State) -> Report:
        tally, best = state.tally, state.tally.memory.best
        valid = ~tally.refuted & (tally.memory.proved | (best.gap <= best.rounding))
        return Report(
            state.x,
            best.value,
            jnp.where(valid & best.finite, best.gap + best.rounding, jnp.inf),
            jnp.sqrt(best.residual_sq),
            tally.steps,
            tally.epochs,
            tally.evaluations,
            state.y,
            None if self.rows is None else best.violation,
        )

    def rounded(self, state: State) -> tuple[Report, Array | bool]:
        report, problem, rows = self.report(state), self.problem, self.rows
        if self.dtype == problem.dtype:
            return report, False
        info, best = jnp.finfo(self.dtype), state.tally.memory.best

        def without_underflow(prox: BlockProx, v: Array) -> Array:
            """The other entries of a simplex take up what would be lost."""
            if not isinstance(prox.domain, Simplex):
                return v
            return prox.renormalize(jnp.where(v < info.tiny, 0, v))

        x = problem.space.map(without_underflow, state.x)
        x = tuple(jax.lax.reduce_precision(v, info.nexp, info.nmant) for v in x)
        # The shares of an entropy block stay positive.
        triples = zip(problem.space.leaves, state.x, x, strict=True)
        x = tuple(
            jnp.where(exact > 0, jnp.maximum(v, info.tiny), v) if leaf.prox.entropic else v
            for leaf, exact, v in triples
        )
        value, violation = problem.value(x) + problem.penalty(x), None
        if rows is not None:
            z = rows.matvec(x)
            value, violation = value + jnp.sum(rows.values(z)), jnp.abs(z - rows.nearest(z)).max()
        # The gap holds for the value of x, and for that value as it is returned.
        stored, eps = jax.lax.reduce_precision(value, info.nexp, info.nmant), float(info.eps)
        change = jnp.maximum(value, stored) - best.value
        gap = (jnp.maximum(report.gap + change, 0) + info.tiny) * (1 + eps)
        gap = jnp.where(jnp.isnan(gap), jnp.inf, gap)
        # A value that is zero to the last digits of x could meet no relative tolerance.
        is_zero = jnp.abs(best.value) <= ULPS * eps * (eps * best.x_norm_sq + best.magnitude)
        error = jnp.maximum(jnp.abs(change), jnp.where(gap < jnp.inf, best.gap + change, 0))
        spoilt = ~(error <= self.limits.target(value) + best.rounding) & ~is_zero
        # Where the tolerance leaves room, the gap also covers the last digit of the data.
        gap += jnp.clip(self.limits.target(value) - gap, 0, 2 * ULPS * eps * best.magnitude) / 2
        return report._replace(x=x, value=value, gap=gap, violation=violation), spoilt
