"""The cases of the benchmark. Each yields a row for one solver after another."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import uarm_jax as uarm
from benchmarks import kernel_ridge
from benchmarks.devices import fits, peers
from benchmarks.devices.counting import counting

Row = dict[str, Any]
TOLERANCE = 1e-4  # The default for float32 data.


def size_of(tree: Any) -> int:
    """Returns the bytes of all arrays."""
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def timed(fn: Callable[..., Any], *args: Any) -> tuple[Any, Row]:
    """Calls `fn` under `jit`. The memory is what XLA plans for the program, arguments included."""
    began = time.perf_counter()
    program = jax.jit(fn).lower(*args).compile()
    output = jax.block_until_ready(program(*args))
    first, later = time.perf_counter() - began, []
    while len(later) < 5 and sum(later) < 1:
        began = time.perf_counter()
        jax.block_until_ready(program(*args))
        later.append(time.perf_counter() - began)
    plan = program.memory_analysis()
    memory = plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes
    return output, {"first": first, "later": statistics.median(later), "memory": memory}


def bandwidth(entries: int) -> float:
    """Returns the bytes a second at which the device sums an array of so many floats."""
    array = jnp.ones(entries, jnp.float32)
    return array.nbytes / timed(jnp.sum, array)[1]["later"]


def judge_of(fit: fits.Fit) -> Callable[[Any], float]:
    """Returns the function that gives the relative gap of a point."""
    gap = jax.jit(fit.gap)
    return jax.enable_x64()(lambda x: float(gap(fit.matrix, x)))


def rows_of_fit(
    build: Callable[..., fits.Fit], sizes: tuple, dtypes: Sequence[str], cap: float
) -> Iterator[Row]:
    """Ours in the first compute type, the peers, and then ours in the others."""
    fit = build(*sizes)
    judge, stored = judge_of(fit), fit.stored

    def measured(fn: Callable[..., Any], matrix: Any, *args: Any) -> tuple[Any, Row]:
        output, row = timed(fn, matrix, *args)
        counts = counting(fn, matrix, *args)(*args)[1]
        waits, read = counts.tests + counts.newton_tests, counts.reads * size_of(fit.matrix)
        return output, row | {"passes": counts.reads, "bytes": read, "waits": waits}

    def ours(dtype: str) -> Row:
        result, row = measured(functools.partial(fit.solve, compute_dtype=dtype), stored)
        row |= {"gap": float(result.gap / abs(result.value)), "judged": judge(result.x)}
        return row | {"solver": f"uarm {dtype}", "status": result.status.name}

    yield ours(dtypes[0])
    for name, peer in peers.peers_of(fit).items():
        steps = peers.steps_needed(peer, fit.matrix, lambda x: judge(x) <= TOLERANCE, cap)
        x, row = measured(peer.solve, fit.matrix, jnp.int32(steps))
        status = "CONVERGED" if (gap := judge(x)) <= TOLERANCE else "out of time"
        del row["waits"]  # They are those of our loop around it.
        yield row | {"solver": name, "judged": gap, "status": status}
    yield from map(ours, dtypes[1:])


def rows_of_programs(sizes: tuple, dtypes: Sequence[str], cap: float) -> Iterator[Row]:
    """Many quadratic programs on a simplex, with gradients through their solutions."""
    count, n = sizes
    keys = jax.random.split(jax.random.key(0))
    roots, q = (
        jax.random.normal(*pair) for pair in zip(keys, [(count, n, n), (count, n)], strict=True)
    )
    P, start = roots @ roots.mT / n + 0.1 * jnp.eye(n), jnp.ones(n) / n

    def by_minimize(dtype: str, P: Array, q: Array) -> tuple[Array, Array]:
        objective = uarm.Quadratic(P, q)
        result = uarm.minimize(objective, start, domain=uarm.Simplex(), compute_dtype=dtype)
        return result.x, result.gap

    def by_unrolling(P: Array, q: Array) -> tuple[Array, None]:
        size = 1 / jnp.abs(P).sum(axis=1).max()

        def step(points: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            x, y = points
            to = optax.projections.projection_simplex(y - size * (P @ y + q))
            restart = (y - to) @ (to - x) > 0
            return (to, jnp.where(restart, to, to + k / (k + 3) * (to - x))), None

        return lax.scan(step, (start, start), jnp.arange(200.0))[0][0], None

    def row_of(name: str, solve: Callable[..., tuple]) -> Row:
        def score(P: Array, q: Array) -> tuple[Array, tuple]:
            x, gap = solve(P, q)
            return x @ jnp.arange(n), (x, gap)

        (slopes, (x, gaps)), row = timed(jax.vmap(jax.grad(score, 1, has_aux=True)), P, q)
        with jax.enable_x64():  # The Frank–Wolfe gap, relative to the sum of the values' sizes.
            x = x.astype(float)
            gradient = jnp.einsum("kij,kj->ki", P, x) + q
            scale = jnp.abs(jnp.sum(x * (gradient + q), axis=1)).sum() / 2
            row["judged"] = float(jnp.sum(x * (gradient - gradient.min(1, keepdims=True))) / scale)
            row |= {} if gaps is None else {"gap": float(gaps.sum() / scale)}
        solved = row["judged"] <= TOLERANCE and jnp.isfinite(slopes).all()
        return row | {"solver": name, "status": "CONVERGED" if solved else "not solved"}

    for dtype in dtypes:
        yield row_of(f"uarm {dtype}", functools.partial(by_minimize, dtype))
    yield row_of("FISTA, unrolled", by_unrolling)


def rows_of_kernels(sizes: tuple, dtypes: Sequence[str], cap: float) -> Iterator[Row]:
    """Ridge regression on so many points, beside conjugate gradients with a preconditioner."""
    (points, rank), k = sizes, kernel_ridge.matern
    X, y = map(jnp.float32, kernel_ridge.friedman(points))
    gap = jax.jit(functools.partial(kernel_ridge.relative_gap, k))

    @jax.enable_x64()
    def judge(x: Array) -> float:
        return float(gap(*(v.astype(float) for v in (X, y, x))))

    for dtype in dtypes:
        solve = functools.partial(kernel_ridge.by_minimize, k, compute_dtype=dtype)
        result, row = timed(solve, X, y)
        row |= {"gap": float(result.gap / abs(result.value)), "passes": float(result.epochs)}
        row |= {"judged": judge(result.x), "status": result.status.name}
        yield row | {"solver": f"uarm {dtype}"}
    with jax.enable_x64():  # In float32, the preconditioner has no factorization.
        solve = functools.partial(kernel_ridge.by_conjugate_gradients, k, rank=rank)
        (x, passes), row = timed(solve, X.astype(float), y.astype(float))
    status = "CONVERGED" if (judged := judge(x)) <= TOLERANCE else "not solved"
    yield row | {"solver": "CG float64", "passes": int(passes), "judged": judged, "status": status}


def rows_of_updates(sizes: tuple, dtypes: Sequence[str], cap: float) -> Iterator[Row]:
    """One update of so many parameters, which must read its arguments and write its results."""
    params, gradient = jax.random.normal(jax.random.key(0), (2, *sizes))
    ours = uarm.gradient_transformation(0.1, penalty=uarm.L1(0.01))
    for name, optimizer in {"uarm": ours, "Adam": optax.adam(0.1)}.items():
        arguments = gradient, optimizer.init(params), params
        outputs, row = timed(optimizer.update, *arguments)
        yield row | {"solver": name, "bytes": size_of((arguments, outputs))}


def _fit(build: Callable[..., fits.Fit]) -> Callable[..., Iterator[Row]]:
    return functools.partial(rows_of_fit, build)


# For each case its rows, its sizes, and those of a smoke run.
CASES = {
    "lasso": (_fit(fits.lasso), (2**13, 2**17), (100, 2000)),
    "logistic": (_fit(fits.logistic), (2**21, 256), (2000, 16)),
    "multinomial": (_fit(fits.multinomial), (2**19, 512, 10), (500, 8, 3)),
    "sparse_logistic": (_fit(fits.sparse_logistic), (2**17, 2**18, 64), (600, 1000, 30)),
    "svm": (_fit(fits.svm), (2**17, 2048), (1000, 32)),
    "simplices": (_fit(fits.simplices), (2**15, 64, 2**14), (50, 64, 100)),
    "programs": (rows_of_programs, (4096, 32), (8, 6)),
    "optax": (rows_of_updates, (2**13, 2**13), (64, 64)),
    "kernel": (rows_of_kernels, (100_000, 500), (1000, 50)),
}
