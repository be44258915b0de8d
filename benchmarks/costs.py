"""Measures what a solve costs besides its mathematics: compilation, calls, steps and memory."""

import argparse
import contextlib
import functools
import io
import multiprocessing
import resource
import signal
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import uarm_jax as uarm
from benchmarks.problems import case
from benchmarks.timing import machine, median_time

_ROWS, _PER_COLUMN, _LONG_COLUMNS = 2000, 10, 5


def _alone(measure: Callable[..., Any], *args: Any) -> Any:
    """Calls `measure` in a fresh process."""
    with multiprocessing.get_context("spawn").Pool(1, _use_float64) as pool:
        return pool.apply(measure, args)


def _use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def _distance(x: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum((x - target) ** 2)


def _tiny_data() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    jnp.zeros(1).block_until_ready()  # Starts the backend.
    return rng.normal(size=(20, 5)), rng.normal(size=20), np.zeros(5)


def _first_and_repeated(name: str, jitted: bool) -> tuple[float, float]:
    A, b, x0 = _tiny_data()

    def solve(A: np.ndarray, b: np.ndarray) -> uarm.Result:
        if name == "a function on a simplex":
            return uarm.minimize(_distance, x0, (b[:5],), domain=uarm.Simplex())
        objective = uarm.LinearComposite(A, uarm.losses.Squared(b))
        if name == "a lasso":
            return uarm.minimize(objective, x0, penalty=uarm.L1(1.0))
        return uarm.minimize(objective, x0, domain=uarm.Box(-0.1, 0.1))

    call = functools.partial(jax.jit(solve) if jitted else solve, A, b)
    return median_time(call, 1)[0], median_time(call, 500)[0]


def _first_of_jaxopt(name: str) -> float:
    warnings.simplefilter("ignore")
    import jaxopt

    A, b, x0 = _tiny_data()

    def squares(x: jax.Array) -> jax.Array:
        return _distance(A @ x, b) / 2

    def solve() -> jax.Array:
        if name == "a function on a simplex":
            solver = jaxopt.ProjectedGradient(_distance, jaxopt.projection.projection_simplex)
            return solver.run(x0, 1.0, b[:5]).params
        if name == "a lasso":
            return jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso).run(x0, 1.0).params
        solver = jaxopt.ProjectedGradient(squares, jaxopt.projection.projection_box)
        return solver.run(x0, (-0.1, 0.1)).params

    return median_time(solve, 1)[0]


def calls() -> None:
    """The first and a repeated call on a tiny problem, under `jit` and without."""
    for name in ("a function on a simplex", "a lasso", "least squares in a box"):
        first, repeated = _alone(_first_and_repeated, name, True)
        eager_first, eager_repeated = _alone(_first_and_repeated, name, False)
        print(
            f"{name}: first call {first:.1f} s, {first / _alone(_first_of_jaxopt, name):.1f} times "
            f"jaxopt's; repeated call {1e3 * repeated:.2f} ms. Without jit, {eager_first:.1f} s "
            f"and {1e3 * eager_repeated:.2f} ms"
        )


def _step_time(solve: Callable[[int], uarm.Result], steps: int) -> float:
    """The seconds of a step with its share of the checks, and without the preparation."""
    solve(0)
    (short, few), (long, many) = (median_time(lambda k=k: solve(k * steps), 3) for k in (1, 3))
    return (long - short) / (many.steps - few.steps)


def step() -> None:
    """One step of the digits SVM, with every block drawn."""
    seconds = _step_time(lambda k: case("digits-1").solve(restart=None, max_steps=k), 200_000)
    print(f"a step of digits-1: {1e9 * seconds:.0f} ns")


def _sparse_problem(n: int, long_columns: int) -> tuple[Callable[[int], uarm.Result], int]:
    """Returns a solver for an SVM-like dual with n blocks, and the bytes of its input."""
    rng = np.random.default_rng(0)
    # Long columns need many rows. They hold as many nonzeros as all other columns do.
    m = 2 * n if long_columns else _ROWS
    lengths = np.full(n, _PER_COLUMN, np.int32)
    lengths[:long_columns] = m
    starts = np.concatenate([[0], np.cumsum(lengths)], dtype=np.int32)
    rows = rng.integers(m // _PER_COLUMN, size=(n - long_columns, _PER_COLUMN), dtype=np.int32)
    rows += np.arange(0, m, m // _PER_COLUMN, dtype=np.int32)
    rows = np.concatenate([*[np.arange(m, dtype=np.int32)] * long_columns, rows.ravel()])
    A = scipy.sparse.csc_array((rng.normal(size=len(rows)), rows, starts), (m, n))
    x0 = np.zeros(n)

    def solve(steps: int) -> uarm.Result:
        objective = uarm.LinearComposite(A, uarm.losses.Squared(0.0), linear=-1.0)
        options = {"restart": None, "tol": 0, "max_steps": steps}
        return uarm.minimize(objective, x0, domain=uarm.Box(0.0, 1.0), **options)

    return solve, A.data.nbytes + A.indices.nbytes + A.indptr.nbytes + x0.nbytes


def _scale(n: int, long_columns: int) -> tuple[float, int, int]:
    solve, size = _sparse_problem(n, long_columns)
    seconds = _step_time(solve, 3_000_000 if n > 10**5 else 50 * n)
    return seconds, size, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def scaling() -> None:
    """The time of a step and the peak memory, from 10,000 to 1,000,000 blocks."""
    for long_columns in (0, _LONG_COLUMNS):
        small, large = (_alone(_scale, n, long_columns) for n in (10**4, 10**6))
        growth = (large[2] - small[2]) / (large[1] - small[1]) - 1
        print(
            f"{long_columns} long columns: a step takes {1e9 * small[0]:.0f} and "
            f"{1e9 * large[0]:.0f} ns, {large[0] / small[0]:.1f} times as long; "
            f"beside the input, memory grows by {growth:.1f} times its size"
        )


def many_simplices() -> None:
    """10,000 least-squares problems on a simplex of 10 entries, under `vmap`, beside jaxopt."""
    import jaxopt

    rng = np.random.default_rng(0)
    A, b = (
        jnp.asarray(rng.normal(size=(10_000, 20, 10))),
        jnp.asarray(rng.normal(size=(10_000, 20))),
    )
    x0 = jnp.full(10, 0.1)

    def fun(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum((A @ x - b) ** 2) / 2

    def worst_gap(x: jax.Array) -> float:
        errors = np.einsum("kmn,kn->km", A, x) - np.asarray(b)
        slopes = np.einsum("kmn,km->kn", A, errors)
        return np.max(2 * (np.sum(slopes * x, 1) - slopes.min(1)) / np.sum(errors**2, 1))

    def ours(A: jax.Array, b: jax.Array) -> jax.Array:
        objective = uarm.LinearComposite(A, uarm.losses.Squared(b))
        return uarm.minimize(objective, x0, domain=uarm.Simplex()).x

    def timed(solve: Callable[..., jax.Array]) -> tuple[float, float]:
        compiled = jax.jit(jax.vmap(solve)).lower(A, b).compile()
        seconds, x = median_time(lambda: compiled(A, b), 3)
        return seconds, worst_gap(x)

    seconds, gap = timed(ours)
    for tol in 10.0 ** -np.arange(4, 9):  # The loosest at which all members are accurate.
        solver = jaxopt.ProjectedGradient(fun, jaxopt.projection.projection_simplex, tol=tol)
        theirs, their_gap = timed(lambda A, b, solver=solver: solver.run(x0, 1.0, A, b).params)
        if their_gap <= 1e-6:
            break
    print(
        f"10,000 simplex problems: {seconds:.2f} s to a worst gap of {gap:.0e}; jaxopt "
        f"{theirs:.2f} s to {their_gap:.0e}; ratio {theirs / seconds:.1f}"
    )


def progress() -> None:
    """The time that the progress bar adds."""
    problem = case("digits-10")
    for name, wrap in (("eager", lambda solve: solve), ("jit", jax.jit)):
        solves = [wrap(lambda on=on: problem.solve(tol=1e-9, progress=on)) for on in (False, True)]
        with contextlib.redirect_stderr(io.StringIO()):
            times = [[median_time(solve, 1)[0] for solve in solves] for _ in range(16)]
        without, with_bar = np.median(times[1:], axis=0)
        print(f"the bar adds {with_bar / without - 1:.1%} to a solve of {without:.2f} s, {name}")


def interrupt() -> None:
    """How long Ctrl-C waits, in a solve of 100,000 blocks."""
    solve, waits = _sparse_problem(10**5, 0)[0], []
    solve(0)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    for delay in (0.5, 1.1, 1.7, 2.3, 2.9):
        began = time.perf_counter()
        signal.setitimer(signal.ITIMER_REAL, delay)
        with contextlib.suppress(KeyboardInterrupt):
            solve(10**15)
        waits.append(time.perf_counter() - began - delay)
        solve(0)  # Lets the chunk that was cut off finish.
    print(f"an interrupt waits at most {max(waits):.2f} s")


def _bytes_a_variable() -> tuple[float, float]:
    jax.config.update("jax_num_cpu_devices", 4)
    n, mesh = 400_000, jax.make_mesh((4,), ("blocks",))
    entries = np.ones(_PER_COLUMN * n, np.float32)
    rows = np.arange(len(entries)) % _ROWS
    whole = scipy.sparse.csc_array((entries, rows, _PER_COLUMN * np.arange(n + 1)), (_ROWS, n))
    columns = jax.NamedSharding(mesh, jax.P(None, "blocks"))
    A = uarm.shard_sparse(whole.shape, columns, whole.__getitem__)
    x0 = jax.device_put(np.zeros(n, np.float32), jax.NamedSharding(mesh, jax.P("blocks")))

    def solve(A: Any, x0: jax.Array) -> uarm.Result:
        objective = uarm.LinearComposite(A, uarm.losses.Squared(1.0))
        return uarm.minimize(objective, x0, penalty=uarm.L1(1.0), oracle=uarm.oracles.Block(1024))

    used: Any = jax.jit(solve).lower(A, x0).compile().memory_analysis()
    working = used.temp_size_in_bytes + used.output_size_in_bytes
    return 4 * used.argument_size_in_bytes / n, 4 * working / n


def sharded_memory() -> None:
    """What XLA allots to a float32 lasso whose columns are divided over four CPU devices."""
    given, working = _alone(_bytes_a_variable)
    print(
        f"a sharded variable takes {given:.0f} bytes of input and {working:.0f} of working memory"
    )


def _tall_logistic() -> tuple[float, float]:
    """Returns the seconds, and the growth of the process over the size of its data."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((10**6, 100), dtype=np.float32)
    loss = uarm.losses.Logistic(X[:, 0] > rng.logistic(size=len(X)))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with jax.enable_x64(False):
        model = uarm.LinearComposite({"w": X, "b": 1}, loss)
        start, penalty = {"w": np.zeros(100), "b": 0.0}, {"w": uarm.SquaredL2(1.0), "b": None}
        seconds, result = median_time(lambda: uarm.minimize(model, start, penalty=penalty), 1)
    assert result.success, result.message
    return seconds, 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / X.nbytes


def tall_data() -> None:
    """Logistic regression on 10⁶ × 100 numbers in float32, in a fresh process."""
    seconds, memory = _alone(_tall_logistic)
    print(f"tall logistic regression: {seconds:.1f} s, and {memory:.1f} times its data beside it")


def capped_layer() -> None:
    """The gradient through a batch of capped sparsemaxes, beside jaxopt's projection."""
    warnings.simplefilter("ignore")
    from jaxopt.projection import projection_box_section

    scores, ones = jnp.asarray(np.random.default_rng(0).normal(size=(256, 50))), jnp.ones(50)

    def seconds(project: Callable[[jax.Array], jax.Array]) -> float:
        gradient = jax.jit(jax.grad(lambda v: jnp.sum(jax.vmap(project)(v) * scores[::-1])))
        gradient(scores)
        return median_time(lambda: gradient(scores), 20)[0]

    ours = seconds(uarm.Simplex(upper=0.1).project)
    theirs = seconds(lambda v: projection_box_section(v, (0 * ones, ones / 10, ones, 1.0)))
    print(f"a capped sparsemax with its gradient: {ours / theirs:.2g} times jaxopt's time")


def main() -> None:
    """Runs the chosen measurements."""
    measures = (
        calls,
        step,
        scaling,
        many_simplices,
        progress,
        interrupt,
        sharded_memory,
        tall_data,
        capped_layer,
    )
    parts = {part.__name__: part for part in measures}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown: {', '.join(unknown)}")
    _use_float64()
    print(machine())
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
