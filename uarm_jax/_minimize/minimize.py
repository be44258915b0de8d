"""The front door."""

from typing import Any

import jax
import numpy as np

from uarm_jax._estimation.calibration import given_lipschitz
from uarm_jax._loop.driver import drive
from uarm_jax._loop.restarts import Adaptive, StronglyConvex
from uarm_jax._loop.result import Result
from uarm_jax._loop.run import Limits
from uarm_jax._loop.termination import default_tolerance
from uarm_jax._minimize.choice import choose_run
from uarm_jax._minimize.implicit import stop_gradients, with_implicit_jvp
from uarm_jax._minimize.mesh import Place, run_on_mesh
from uarm_jax._minimize.placement import on_its_devices, wide_oracle
from uarm_jax._objectives.problem import Problem
from uarm_jax._oracles.binding import bind_problem
from uarm_jax._utils.count import Count
from uarm_jax._utils.validation import Checks, as_array


def minimize(
    fun: Any,
    x0: Any,
    args: Any = (),
    *,
    domain: Any = None,
    penalty: Any = None,
    oracle: Any = None,
    lipschitz: Any = None,
    restart: Adaptive | StronglyConvex | None = Adaptive(),  # noqa: B008
    key: Any = 0,
    tol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = None,
    max_evaluations: Any = None,
    progress: bool = False,
) -> Result:
    """Minimizes f(x) + h(x) over a domain, for a smooth convex f and a simple penalty h.

    The run succeeds when `gap` ≤ `atol` + `tol`·|`value`|. Where no gap can be proved, it succeeds
    at a stationary point whose value has stopped falling, and `gap` is `inf`. It works under `jit`,
    `vmap`, `grad` and `jvp`, and compiles once for each function, shape and sparse layout.

    Args:
        fun: f: a JAX function `fun(x, *args)` that returns a scalar, a `LinearComposite`, a
            `Quadratic` or a `black_box`.
        x0: The start, any pytree of arrays. It is projected onto the domain. The solve runs in the
            widest float type of the start and the data.
        args: Further arguments of `fun`.
        domain: One domain for all leaves of `x0`, or a pytree of them. None is no constraint.
        penalty: h, likewise.
        oracle: One of `uarm.oracles`. None takes block steps on a structured objective (wide
            ones on an accelerator or a mesh), whole gradients of a function, and finite differences
            of a black box.
        lipschitz: A scalar or a pytree of per-block values: each block's own L_i, or for `Full` and
            `Direction` a bound on the whole gradient. None finds them.
        restart: One of `uarm.restarts`, or None.
        key: An integer or a PRNG key. The same key gives the same result.
        tol: The relative tolerance: by default 1e-6 in float64 and 1e-4 in float32.
        atol: The absolute tolerance.
        max_steps: The most iterations. Without this or the next, a run ends after 100,000 epochs.
        max_evaluations: The most calls of `fun`.
        progress: Whether to show a progress bar.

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
    options = domain, penalty, oracle, lipschitz, restart, key, tol, atol
    return run_on_mesh(_solve, fun, x0, args, *options, max_steps, max_evaluations, progress)


def _solve(
    place: Place,
    fun: Any,
    x0: Any,
    args: Any,
    domain: Any,
    penalty: Any,
    oracle: Any,
    lipschitz: Any,
    restart: Any,
    key: Any,
    tol: Any,
    atol: Any,
    max_steps: Any,
    max_evaluations: Any,
    progress: bool,
) -> Result:
    checks = Checks()
    problem, oracle, start = bind_problem(fun, x0, args, domain, penalty, oracle, checks)
    problem, start = place(problem, start)
    limits = _limits(problem.dtype, tol, atol, max_steps, max_evaluations, checks)
    constants = _constants(problem, lipschitz, checks)
    _check_restart(restart, checks)
    oracle = oracle or wide_oracle(problem, start, constants)
    run = choose_run(*stop_gradients(problem, (problem, oracle, constants, restart, limits)))
    run = on_its_devices(run)
    result = drive(run, stop_gradients(problem, start), _as_key(key), checks.valid, progress)
    return with_implicit_jvp(problem, result)


def _scalar(value: Any, name: str, dtype: Any, checks: Checks) -> Any:
    array = as_array(value, name, dtype)
    if array.ndim:
        raise ValueError(f"`{name}` must be a scalar, but has shape {array.shape}.")
    checks.require(lambda v: v >= 0, array, message=f"`{name}` must be 0 or more.")
    return array


def _limits(
    dtype: Any, tol: Any, atol: Any, max_steps: Any, max_evaluations: Any, checks: Checks
) -> Limits:
    def count(value: Any, name: str) -> Count:
        return Count.of(np.inf if value is None else _scalar(value, name, None, checks))

    return Limits(
        _scalar(default_tolerance(dtype) if tol is None else tol, "tol", dtype, checks),
        _scalar(atol, "atol", dtype, checks),
        count(max_steps, "max_steps"),
        count(max_evaluations, "max_evaluations"),
        np.bool_(max_steps is not None or max_evaluations is not None),
    )


def _constants(problem: Problem, lipschitz: Any, checks: Checks) -> Any:
    constants = given_lipschitz(problem, lipschitz, checks)
    for values in constants or ():
        checks.require(lambda v: v > 0, values, message="`lipschitz` must be positive.")
    return constants


def _check_restart(restart: Any, checks: Checks) -> None:
    if isinstance(restart, StronglyConvex):
        mu = _scalar(restart.mu, "StronglyConvex.mu", None, checks)
        message = "`StronglyConvex.mu` must be positive and finite."
        checks.require(lambda v: (v > 0) & (v < np.inf), mu, message=message)
    elif restart is not None and not isinstance(restart, Adaptive):
        raise TypeError(
            f"`restart` must be None or an instance from `uarm.restarts`, not {restart!r}."
        )


def _as_key(key: Any) -> Any:
    """Checks a key, and leaves it to compiled code to convert it."""
    if isinstance(key, int | np.integer):
        return np.uint32(int(key) % 2**32)
    if isinstance(key, jax.Array | np.ndarray):
        typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.shape == () and (typed or key.dtype.kind in "iu"):
            return key if typed else key.astype(np.uint32)
        if key.ndim == 1 and not typed and key.dtype == np.uint32:
            return key
    raise TypeError(f"`key` must be an integer or one PRNG key, not {key!r}.")
