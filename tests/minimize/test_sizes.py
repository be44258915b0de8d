"""Every kind of run traces at the stated limits with x64 off, and an empty matrix is solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import uarm_jax as uarm
from uarm_jax import LinearComposite, LinearConstraint, losses, minimize, oracles

pytestmark = pytest.mark.usefixtures("single_precision")

LIMIT = 2**31 - 1
L1 = uarm.L1(1.0)


def squares(A, b):
    return LinearComposite(A, losses.Squared(b))


def logistic(A, b):
    return LinearComposite(A, losses.Logistic(b))


def classes(A, b):
    return LinearComposite(A, losses.Multinomial(b))


def plain(A, b):
    return lambda x: jnp.sum(jnp.logaddexp(0, A @ x - b))


def traced_sparse(A, b):
    return squares(BCOO((jnp.zeros(LIMIT), jnp.zeros((LIMIT, 2), int)), shape=A.shape), b)


def step(solver, x):
    return solver.step(solver.init(x), jax.random.key(0))


def with_intercept(A, b, x):
    return minimize(logistic((A[:, 1:], 1), b), (x[1:], 0.0), penalty=(L1, None))


def optimizer_step(A, b, x):
    optimizer = uarm.gradient_transformation(0.1, oracle=oracles.Block())
    return optimizer.update(x, optimizer.init(x), x)


DIFFERENCES = oracles.Coordinate(derivative=oracles.FiniteDifference())
CENTRAL = oracles.Full(derivative=oracles.FiniteDifference(central=True))
RUNS = {
    "logistic": lambda A, b, x: minimize(logistic(A, b), x, penalty=uarm.SquaredL2(1.0)),
    "lasso": lambda A, b, x: minimize(squares(A, b), x, penalty=L1),
    "function": lambda A, b, x: minimize(plain(A, b), x, domain=uarm.Box(0, 1)),
    "quadratic": lambda A, b, x: minimize(uarm.Quadratic(jnp.outer(x, x), x), x, penalty=L1),
    "classes": lambda A, b, x: minimize(classes(A[:, ::4], b), jnp.tile(x[::4, None], 3)),
    "simplex": lambda A, b, x: minimize(squares(A, b), x, domain=uarm.Simplex()),
    "intercept": with_intercept,
    "sparse": lambda A, b, x: minimize(traced_sparse(A, b), x, penalty=L1),
    "batches": lambda A, b, x: minimize(squares(A, b), x, oracle=oracles.Block(8)),
    "coordinates": lambda A, b, x: minimize(plain(A, b), x, oracle=oracles.Coordinate()),
    "directions": lambda A, b, x: minimize(plain(A, b), x, oracle=oracles.Direction()),
    "differences": lambda A, b, x: minimize(plain(A, b), x, oracle=DIFFERENCES),
    "gradient by differences": lambda A, b, x: minimize(plain(A, b), x, oracle=CENTRAL),
    "black box": lambda A, b, x: minimize(uarm.black_box(np.sum), x),
    "one row": lambda A, b, x: minimize(logistic(A, b), x, constraints=LinearConstraint(A[0], 1)),
    "many rows": lambda A, b, x: minimize(jnp.sum, x, constraints=LinearConstraint(A, b)),
    "path": lambda A, b, x: uarm.regularization_path(squares(A, b), x, penalty=L1),
    "derivative": lambda A, b, x: jax.grad(lambda A: minimize(squares(A, b), x).x[0])(A),
    "UARM": lambda A, b, x: step(uarm.UARM(squares(A, b), penalty=L1), x),
    "NRBCD": lambda A, b, x: step(uarm.NRBCD(squares(A, b), penalty=L1), x),
    "optax": optimizer_step,
}


# These fill a vector on the host, which at the limit takes 8 GB.
LONGEST = dict.fromkeys(["intercept", "many rows", "path", "UARM", "NRBCD"], 2**23)


@pytest.mark.ci_every(5)
@pytest.mark.parametrize("tall", [True, False], ids=["tall", "wide"])
@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_runs_trace_on_huge_shapes(name, tall):
    m, n = (LONGEST.get(name, LIMIT), 500)[:: 1 if tall else -1]
    arguments = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(m, n), (m,), (n,)])
    output = jax.eval_shape(RUNS[name], *arguments)
    assert max(leaf.size for leaf in jax.tree.leaves(output)) >= n // 2


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_without_rows_the_rest_of_the_problem_is_solved(storage):
    objective = LinearComposite(storage(np.zeros((0, 3))), losses.Logistic([]), linear=[2, -3, 0.5])
    result = minimize(objective, np.ones(3), penalty=L1 + uarm.SquaredL2(1.0))
    assert result.success
    np.testing.assert_allclose(result.x, [-1, 2, 0], atol=1e-3)
