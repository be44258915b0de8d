"""`minimize`: validate, choose, drive, differentiate."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric, PRNGKey
from jax.typing import DTypeLike

from uarm_jax._constraints.linear import Constraint, as_constraints
from uarm_jax._constraints.terms import separate
from uarm_jax._derivatives.implicit import stop_gradients
from uarm_jax._linalg.split import Split
from uarm_jax._loop.driver import drive
from uarm_jax._loop.progress import announcing_compilation
from uarm_jax._loop.restarts import Adaptive, Restart, as_restart
from uarm_jax._loop.result import Result
from uarm_jax._minimize.auxiliary import aux_at, without_aux
from uarm_jax._minimize.debugging import locate_nan
from uarm_jax._minimize.mesh import run_on_mesh, shard_problem
from uarm_jax._minimize.options import Options, type_of_solve
from uarm_jax._minimize.routes import RunInputs, with_terms
from uarm_jax._objectives.black_box import with_tickets
from uarm_jax._objectives.merging import rearranged
from uarm_jax._objectives.structured import is_structured
from uarm_jax._oracles.binding import bind_problem
from uarm_jax._oracles.oracles import Oracle
from uarm_jax._prox.space import pieces_for
from uarm_jax._sharding.meshes import mesh_of
from uarm_jax._tracing.boundary import boundary, unguarded
from uarm_jax._utils.keys import check_key
from uarm_jax._utils.profiles import profile_for, using
from uarm_jax._utils.validation import Checks


def minimize(
    fun: Callable[..., Numeric | tuple[Numeric, ArrayTree]],
    x0: ArrayTree,
    args: Any = (),
    *,
    domain: Any = None,
    penalty: Any = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    multipliers: ArrayTree | None = None,
    oracle: Oracle | None = None,
    lipschitz: ArrayTree | None = None,
    restart: Restart | None = Adaptive(),  # noqa: B008
    key: int | PRNGKey = 0,
    tol: Numeric | None = None,
    atol: Numeric = 0.0,
    max_steps: Numeric | None = None,
    max_evaluations: Numeric | None = None,
    progress: bool = False,
    has_aux: bool = False,
    compute_dtype: DTypeLike | None = None,
) -> Result:
    """Minimizes f(x) + h(x) over a domain, for a convex objective f and a penalty h.

    The run succeeds when `gap` ≤ `atol` + `tol`·|`value`| and x has settled. Where no gap can be
    proved, a Newton model of the error stands in, and `gap` is `inf`. It works under `jit`,
    `vmap`, `grad` and `jvp`, and compiles once for each function, shape and sparse layout.

    With `constraints`, success also needs each row kept to `tol` times the size of its terms, and
    Σ |multiplier|·violation within the tolerance of the value.

    Args:
        fun: f: a JAX function `fun(x, *args)` that returns a scalar, a `LinearComposite`, a
            `Quadratic` or a `black_box`.
        x0: The start, any pytree of arrays. It is projected onto the domain. The result has the
            widest float type of the start and the data.
        args: Further arguments of `fun`.
        domain: One domain for all leaves of `x0`, a pytree of them, or a function from `x0` to such
            a pytree. None is no constraint.
        penalty: h, likewise. It may hold any number of `Composed` terms.
        constraints: A `LinearConstraint`, ours or SciPy's, a `Composed` domain, or a list of them.
            They need exact gradients, and cannot be combined with `lipschitz`.
        multipliers: A warm start for `constraints`: the `multipliers` of an earlier result.
        oracle: One of `uarm.oracles`. None chooses by cost between block steps (wide ones on an
            accelerator or a mesh) and whole gradients, and adds Newton steps unless `lipschitz` or
            `restart` is given. For a black box it takes finite differences.
        lipschitz: A scalar or a pytree of per-block values: each block's own L_i, or for `Full` and
            `Direction` a bound on the whole gradient. None finds them.
        restart: One of `uarm.restarts`, or None.
        key: An integer or a PRNG key. The same key gives the same result on one CPU.
        tol: The relative tolerance: by default 1e-6 in float64 and 1e-4 in float32.
        atol: The absolute tolerance.
        max_steps: The most iterations. Without this or the next, a run ends after 100,000 epochs.
        max_evaluations: The most calls of `fun`.
        progress: Whether to show a progress bar.
        has_aux: Whether `fun` returns a pair, of its value and anything else. That second member,
            at the returned point, is `result.aux`.
        compute_dtype: The type that a solve with exact gradients works in: by default float64, and
            on a TPU the type of the result. In float32 it may give up sooner.

    Returns:
        A `Result`. A run that fails still returns its best point, with a `message` of advice.

    Raises:
        ValueError: For bad values or shapes. Under `jit`, bad values set the status instead.
        TypeError: For arguments of the wrong kind.

    Examples:
        >>> import jax.numpy as jnp, uarm_jax as uarm
        >>> target = jnp.array([0.9, 0.5, -1.0])
        >>> distance = lambda x: jnp.sum((x - target) ** 2)
        >>> result = uarm.minimize(distance, jnp.ones(3) / 3, domain=uarm.Simplex())
        >>> print(result.success, result.x.round(4))
        True [0.7 0.3 0. ]
    """
    limits = tol, atol, max_steps, max_evaluations
    profile = profile_for((fun, x0, args))
    if lipschitz is not None or not getattr(oracle, "_full_gradient", True):
        profile = dataclasses.replace(profile, whole_products=False)
    with unguarded(), using(profile), announcing_compilation(progress):
        rows = None if constraints is None else as_constraints(constraints), multipliers
        domain, penalty = pieces_for(x0, domain), pieces_for(x0, penalty)
        options = Options(
            domain, penalty, oracle, lipschitz, restart, key, *limits, progress, *rows
        )
        objective = without_aux(fun, oracle) if has_aux else fun
        solve = functools.partial(_solve, compute_dtype)
        if (mesh := mesh_of((objective, x0, args, options))) is not None:
            result = run_on_mesh(mesh, solve, objective, x0, args, options)
        else:
            result = solve(objective, x0, args, options, Split())
        return result._replace(aux=aux_at(fun, result.x, args)) if has_aux else result


def _solve(
    compute_dtype: DTypeLike | None,
    fun: object,
    x0: ArrayTree,
    args: Any,
    options: Options,
    split: Split,
) -> Result:
    checks, domain, (fun, penalty, terms) = Checks(), options.domain, separate(fun, options.penalty)
    by_default = options.oracle is None and options.lipschitz is None
    whole = mesh_of((fun, x0, args, options)) is None and not split.axes
    problem, oracle, start = bind_problem(fun, x0, args, domain, penalty, options.oracle, checks)
    if by_default and whole and oracle is None and options.constraints is None and not terms:
        problem, start = rearranged(problem, start)
    limits, restart = options.limits(problem.dtype, checks), as_restart(options.restart, checks)
    lipschitz, key = options.block_lipschitz(problem, checks), check_key(options.key)
    if split.axes and is_structured(problem):
        problem, start = shard_problem(fun, split, problem, start)
    inputs = RunInputs(problem, oracle, start, lipschitz, restart, limits)
    inputs = with_terms(inputs, fun, terms, options, checks)
    dtype = type_of_solve(compute_dtype, problem.dtype)
    dtype = dtype if inputs.exact else np.dtype(problem.dtype)
    result = _run(inputs, key, checks.valid, dtype=dtype, progress=options.progress)
    # The user gets the multipliers of the constraints, which come first.
    if options.constraints is None:
        return result._replace(multipliers=None, _violation=None, _violations=None)
    wanted = slice(len(options.constraints)) if isinstance(options.constraints, list) else 0
    return result._replace(multipliers=result.multipliers[wanted])


@boundary
def _run(
    inputs: RunInputs, key: int | PRNGKey, valid: Numeric, *, dtype: np.dtype, progress: bool
) -> Result:
    problem, rows = inputs.problem, inputs.rows
    if rows is not None and not rows.size:
        inputs = inputs._replace(rows=None, multipliers=None)
    fixed = stop_gradients(problem, inputs)
    # A run's state marks what is not yet known with NaN.
    with with_tickets(fixed.choose_run()) as run, jax.debug_nans(False):
        outcome = drive(run, fixed.start, key, valid, dtype=dtype, progress=progress)
    locate_nan(problem, outcome.result)
    result = inputs.with_derivatives(outcome)
    if rows is None:
        return result
    flat = result.multipliers if rows.size else jnp.zeros(0, problem.dtype)
    return result._replace(multipliers=rows.to_user(flat))
