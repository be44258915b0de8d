"""The batched step against Algorithm 1 as the paper writes it, on one device and on four."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as small
from jax import P
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax._algorithms import uarm_minibatch
from uarm_jax._estimation.matrix_norms import matrix_curvature
from uarm_jax._minimize.mesh import _split, shard_problem
from uarm_jax._objectives.problem import build_problem
from uarm_jax._prox.block_prox import BlockProx
from uarm_jax._sharding.sharded_columns import split_of
from uarm_jax._steppers.batch_stepper import BatchStepper
from uarm_jax._steppers.working_set import Stage
from uarm_jax._utils.profiles import CPU, GPU, using
from uarm_jax._utils.shuffle import hash_uint32
from uarm_jax._utils.validation import Checks

STEPS, SIZE, SEED = 9, 4, np.uint32(7)
ROWS, BLOCKS, BOTH = P(("a", "b")), P(None, ("a", "b")), P("a", "b")
CASES = {
    "dense, entries of a matrix": (small.multinomial(uarm.L1(0.3)), False, None),
    "sparse, tall": (small.logistic(long=2), True, None),
    "dense blocks, groups": (small.multinomial(uarm.GroupL2(0.3)), False, BLOCKS),
    "dense rows, simplices": (small.simplices("euclidean"), False, ROWS),
    "dense both ways, balls": (small.quadratic(uarm.Ball(0.5)), False, BOTH),
    "sparse blocks, entropy": (small.simplices("entropy"), True, BLOCKS),
    "sparse blocks, tall": (small.logistic(long=0), True, BLOCKS),
    "sparse blocks, tall and ragged": (small.logistic(long=2), True, BLOCKS),
    "sparse rows, balls": (small.quadratic(uarm.Ball(0.5)), True, ROWS),
}


def posed(case, sparse, spec):
    mesh = None if spec is None else jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
    fun = case.objective(case.stored(sparse, mesh, spec))
    problem, x = build_problem(fun, case.x0, (), case.domain, case.penalty, Checks())
    split = _split(fun._matrix, case.x0)
    return shard_problem(fun, split, problem, x) if split.axes else (problem, x)


def stage_of(state, constants, counts):
    """Each device's working set is its last `count` blocks, backwards."""
    order = np.tile(np.arange(len(constants) // len(counts), dtype=np.int32)[::-1], len(counts))
    counts = np.int32(counts)
    return Stage(state, constants, np.float64(1), order, counts, counts.max(), np.float64(0), None)


def drawn_masks(stage):
    own = len(stage.order) // len(stage.counts)
    masks = np.zeros((STEPS, len(stage.order)), bool)
    for device, count in enumerate(stage.counts):
        part = stage._replace(order=stage.order[:own], counts=count[None])
        blocks, live = map(np.asarray, _draws(part, hash_uint32(SEED + np.uint32(device))))
        masks[np.nonzero(live)[0], device * own + blocks[live]] = True
    return masks


@jax.jit
def _draws(stage, seed):
    return jax.vmap(lambda k: BatchStepper(True, SIZE, True).draw(stage, seed, k))(
        jnp.arange(STEPS)
    )


def algorithm_one(case, leaf, constants, rho, masks):
    def step(state, mask):
        x, mirror, total = state
        u = leaf.map(BlockProx.from_mirror, mirror)
        alpha = (1 + jnp.sqrt(1 + 4 * rho**2 * total)) / (2 * rho**2)
        y = (alpha * u + total * x) / (total + alpha)
        gradient = jax.grad(case.plain)(y.reshape(case.x0.shape)).reshape(y.shape)
        moved = leaf.map(BlockProx.step, mirror, gradient, rho * alpha / constants)
        mirror = jnp.where(mask[:, None], moved, mirror)
        x = y + rho * alpha / (total + alpha) * (leaf.map(BlockProx.from_mirror, mirror) - u)
        return (x, mirror, total + alpha), None

    x = case.x0.reshape(leaf.n, leaf.p)
    return jax.lax.scan(step, (x, leaf.map(BlockProx.to_mirror, x), 1 - 1 / rho), masks)[0][0]


@pytest.mark.parametrize("name", CASES)
def test_steps_are_those_of_the_paper_and_take_one_small_collective(name):
    case, sparse, spec = CASES[name]
    problem, (x,) = posed(case, sparse, spec)
    split, leaf = split_of(problem.columns), posed(case, False, None)[0].space.leaves[0]
    devices = split.parts(split.blocks)
    counts = [leaf.n // devices, 3, 0, 5][:devices]
    constants, rho = np.linspace(40, 80, leaf.n), max(counts) / SIZE

    def run(problem, x, image):
        stage = stage_of(uarm_minibatch.start(problem, x, image, rho), constants, counts)
        stage = BatchStepper(True, SIZE, True).advance(problem, stage, STEPS, False, SEED)
        return uarm_minibatch.points(problem, stage.state)[0]

    flat = case.x0.reshape(case.matrix.shape[1], -1)
    arguments = problem, x, (case.matrix @ flat).T
    # The GPU's profile fills up the last group of steps with some that must move nothing.
    with using(GPU if name in ("sparse, tall", "dense blocks, groups") else CPU):
        compiled = jax.jit(run).lower(*arguments).compile()
    masks = drawn_masks(stage_of(None, constants, counts))
    reference = jax.jit(lambda: algorithm_one(case, leaf, constants, rho, masks))
    expected = reference()
    assert np.abs(expected - flat.reshape(x.shape)).max() > 0.01
    assert_allclose(compiled(*arguments), expected, atol=1e-12)

    sent, image = small.collectives(compiled.as_text()), problem.n_rhs * len(case.matrix)
    assert len(sent) == bool(split.rows) + bool(split.blocks)
    most = SIZE * leaf.p if spec is ROWS else image / 2 if "tall" in name else image
    assert max(sent, default=0) <= most


@pytest.mark.parametrize(
    "name", ["dense both ways, balls", "sparse rows, balls", "sparse blocks, entropy"]
)
def test_a_divided_matrix_gives_the_constants_of_the_whole(name):
    case, sparse, spec = CASES[name]

    def constants(problem, x):
        return matrix_curvature(problem, problem.matvec(x), local=False).lipschitz[0]

    found = [
        jax.jit(constants)(*arguments)
        for arguments in (posed(case, sparse, spec), posed(case, False, None))
    ]
    assert_allclose(*found, rtol=1e-12)


def test_a_sweep_covers_all_blocks_in_batches_of_distinct_and_unrelated_ones():
    n, size, sweeps = 50, 8, 3000
    stage = stage_of(None, np.ones(n), [n])
    draw = jax.vmap(lambda k: BatchStepper(True, size, True).draw(stage, SEED, k))
    blocks, live = map(np.asarray, jax.jit(draw)(np.arange(7 * sweeps)))
    held = np.zeros((len(blocks), n))
    np.put_along_axis(held, blocks, 1, axis=1)
    assert live.all() and (held.sum(axis=1) == size).all()
    assert held.reshape(sweeps, 7, n).any(axis=1).all()
    together = (held.T @ held / len(held))[~np.eye(n, dtype=bool)]
    assert_allclose(together, size * (size - 1) / (n * (n - 1)), rtol=0.2)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_loop_of_steps_copies_nothing_large(sparse):
    problem, (x,) = posed(small.lasso(m=400, n=1000), sparse, None)
    state = jax.eval_shape(lambda: uarm_minibatch.start(problem, x, problem.matvec((x,)), 250.0))
    stage = stage_of(state, np.ones(1000), [1000])
    advance = jax.jit(BatchStepper(True, SIZE, True).advance)
    text = advance.lower(problem, stage, np.int32(9), False, SEED).compile().as_text()
    inner = text[: text.index("\nENTRY")]
    assert "scatter" in inner
    assert not re.search(r"\[1000,[\d,]*\]\S* copy\(", inner)
    assert not (sparse and re.search(r"\[400,[\d,]*\]\S* copy\(", inner))
