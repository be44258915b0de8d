"""Taking the steps that suit the platform, which under `jit` is not known until lowering."""

import functools

import jax
from chex import Numeric, PRNGKey

from uarm_jax._loop.driver import Outcome, drive
from uarm_jax._minimize.choice import default_oracle
from uarm_jax._minimize.routes import RunInputs
from uarm_jax._objectives.black_box import with_tickets
from uarm_jax._tracing.boundary import solver_settings
from uarm_jax._tracing.deferred import cpu_or_deferred
from uarm_jax._utils.validation import is_eager


def run_on_platform(
    inputs: RunInputs, key: int | PRNGKey, valid: Numeric, wide: bool, progress: bool
) -> Outcome:
    """Chooses a run and drives it. An export from a CPU host gets an accelerator's steps."""
    run = functools.partial(_run, wide=wide, progress=progress)
    if not _may_be_exported(inputs):
        return run(None, inputs, key, valid)
    elsewhere = solver_settings()(functools.partial(run, "accelerator"))
    return cpu_or_deferred(functools.partial(run, "cpu"), elsewhere, inputs, key, valid)


def _may_be_exported(inputs: RunInputs) -> bool:
    """Whether the call is being staged for a CPU, and an accelerator would take other steps."""
    if is_eager() or inputs.oracle is not None or (stepped := inputs.stepped) is None:
        return False
    choose = functools.partial(default_oracle, *stepped, inputs.lipschitz)
    here, there = choose(None), choose("accelerator")
    return repr(here) != repr(there)


def _run(
    platform: str | None,
    inputs: RunInputs,
    key: int | PRNGKey,
    valid: Numeric,
    *,
    wide: bool,
    progress: bool,
) -> Outcome:
    # A run's state marks what is not yet known with NaN.
    with with_tickets(inputs.choose_run(platform)) as run, jax.debug_nans(False):
        return drive(run, inputs.start, key, valid, wide=wide, progress=progress)
