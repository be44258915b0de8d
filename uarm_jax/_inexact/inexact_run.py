"""The run for finite differences and users' derivatives.

It cycles through three phases. A check measures the noise, the L_i and the residual at the best
point, and decides whether to go on. Rounds of accelerated steps follow, until the run is about
twice as long. One unaccelerated sweep then gives the next point, with the exact zeros that an
average never has. The run is at the noise floor when longer stages no longer find a better point.
Before it succeeds, a search along conjugate directions must find no fall that matters.
"""

import jax
import jax.numpy as jnp
import optax
from jax import lax

from uarm_jax._algorithms import uarm
from uarm_jax._inexact.check import check
from uarm_jax._inexact.config import Config
from uarm_jax._inexact.point_estimate import blank_estimate
from uarm_jax._inexact.rounds import take_round
from uarm_jax._inexact.state import CHECK, LipschitzScale, Schedule, Stage, State
from uarm_jax._loop.run import Report
from uarm_jax._loop.status import Findings
from uarm_jax._utils.count import Count
from uarm_jax._utils.keys import as_key
from uarm_jax._utils.tree import Blocks
from uarm_jax._utils.validation import AnyArray


class InexactRun(Config):
    """Algorithm 1 between checks. It proves no duality gap."""

    @property
    def epochs_in_a_leg(self) -> float:
        return self.costs.max_round / self.costs.rho

    def start(self, x: Blocks, key: AnyArray) -> tuple[None, State]:
        problem, x, key = self.problem, self.problem.project(x), as_key(key)
        iterate = uarm.start(problem.space, x, self.costs.rho)
        zero, none = jnp.zeros((), problem.dtype), Count(jnp.int32(0), jnp.int32(0))
        best, inf, no = blank_estimate(problem, iterate.x), zero + jnp.inf, jnp.asarray(False)
        report = Report(iterate.x, best.value, inf, inf, none, zero, none)
        return None, State(
            phase=jnp.int32(CHECK),
            stage=Stage(iterate, best.model.lipschitz_upper, zero, zero, zero),
            best=best,
            mean=iterate.x,
            scale=LipschitzScale(zero + 1, zero),
            schedule=Schedule(zero - 1, zero, zero, inf),
            checks_without_improvement=jnp.int32(0),
            failures=jnp.int32(0),
            lowest_value=inf,
            peak_norm_sq=zero,
            saw_nonfinite=no,
            saw_concave=no,
            in_valley=no,
            key=key,
            report=report,
        )

    def advance(self, constants: None, state: State) -> tuple[State, Findings]:
        key, subkey = jax.random.split(state.key)
        state = state._replace(key=key)
        state, restart, found = lax.cond(
            state.phase == CHECK, check, take_round, self, state, subkey
        )
        value, lipschitz = state.report.value, self.step_lipschitz(state.best.model, state.scale)
        iterate = uarm.start(self.problem.space, state.report.x, self.costs.rho)
        fresh = Stage(iterate, lipschitz, jnp.zeros_like(value), value, value)
        return state._replace(stage=optax.tree.where(restart, fresh, state.stage)), found

    def report(self, state: State) -> Report:
        return state.report
