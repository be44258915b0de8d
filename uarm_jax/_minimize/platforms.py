"""Taking the steps that suit the platform, which under `jit` is not known until lowering."""

import functools
from typing import TypeAlias

import jax
from chex import Numeric, PRNGKey

from uarm_jax._loop.driver import drive
from uarm_jax._loop.restarts import Restart
from uarm_jax._loop.result import Result
from uarm_jax._loop.run import Limits
from uarm_jax._minimize.choice import choose_run, default_oracle
from uarm_jax._objectives.black_box import lent
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._utils.boundary import solver_settings
from uarm_jax._utils.deferred import cpu_or_deferred
from uarm_jax._utils.tree import Blocks, PerBlock
from uarm_jax._utils.validation import is_eager

# The arguments of `choose_run`.
RunInputs: TypeAlias = tuple[Problem, Oracle | None, Blocks, PerBlock | None, Restart, Limits]


def run_on_platform(
    inputs: RunInputs, key: int | PRNGKey, valid: Numeric, progress: bool
) -> Result:
    """Chooses a run and drives it. An export from a CPU host gets an accelerator's steps."""
    if not _may_be_exported(inputs):
        return _run(None, inputs, key, valid, progress)
    wide = solver_settings()(functools.partial(_run, "accelerator"))
    return cpu_or_deferred(functools.partial(_run, "cpu"), wide, inputs, key, valid, progress)


def _may_be_exported(inputs: RunInputs) -> bool:
    """Whether the call is being staged for a CPU, and an accelerator would take other steps."""
    problem, oracle, start, lipschitz, *_ = inputs
    if oracle is not None or not problem.steppable or is_eager():
        return False
    here, there = (default_oracle(problem, start, lipschitz, p) for p in (None, "accelerator"))
    return repr(here) != repr(there)


def _run(
    platform: str | None, inputs: RunInputs, key: int | PRNGKey, valid: Numeric, progress: bool
) -> Result:
    # A run's state marks what is not yet known with NaN.
    with lent(choose_run(*inputs, platform)) as run, jax.debug_nans(False):
        return drive(run, inputs[2], key, valid, progress)
