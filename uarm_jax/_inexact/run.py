"""The run for finite differences and users' derivatives.

It cycles through three phases. A checkpoint measures the noise, the constants and the residual at
the best point, and decides whether to go on. Rounds of accelerated steps follow, until the run is
about twice as long. One plain sweep then gives the next point, with the exact zeros that an average
never has. The run is at the noise floor when longer stages no longer find a better point.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from uarm_jax._algorithms import uarm
from uarm_jax._inexact.check import check
from uarm_jax._inexact.config import Config
from uarm_jax._inexact.descend import descend
from uarm_jax._inexact.point_estimate import unexamined
from uarm_jax._inexact.state import CHECK, Clock, Factor, Stage, State
from uarm_jax._loop.run import Report
from uarm_jax._loop.status import RUNNING
from uarm_jax._utils.count import Count
from uarm_jax._utils.tree import Blocks


class InexactRun(Config):
    """Algorithm 1 between checkpoints. It proves no gap."""

    def start(self, x: Blocks, key: Array) -> State:
        problem = self.problem
        iterate = uarm.start(problem.space, x, self.costs.rho)
        zero, none = jnp.zeros((), problem.dtype), Count(jnp.int32(0), jnp.int32(0))
        best, never, no = unexamined(problem, iterate.x), zero + jnp.inf, jnp.asarray(False)
        return State(
            phase=jnp.int32(CHECK),
            stage=Stage(iterate, best.survey.most, zero, zero, zero),
            best=best,
            mean=iterate.x,
            factor=Factor(zero + 1, zero),
            clock=Clock(zero - 1, zero, zero, never),
            checks_without_improvement=jnp.int32(0),
            failures=jnp.int32(0),
            lowest=never,
            peak=zero,
            undefined=no,
            concave=no,
            key=key,
            report=Report(
                iterate.x, best.value, never, never, jnp.int32(RUNNING), none, zero, none
            ),
        )

    def advance(self, state: State) -> State:
        key, own_key = jax.random.split(state.key)
        state = state._replace(key=key)
        state, restart = lax.cond(state.phase == CHECK, check, descend, self, state, own_key)
        value, constants = state.report.value, self.constants(state.best, state.factor)
        iterate = uarm.start(self.problem.space, state.report.x, self.costs.rho)
        fresh = Stage(iterate, constants, jnp.zeros_like(value), value, value)
        return state._replace(stage=optax.tree.where(restart, fresh, state.stage))

    def report(self, state: State) -> Report:
        return state.report
