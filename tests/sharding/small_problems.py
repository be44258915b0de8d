"""Small structured problems, each beside the same objective as a plain dense function."""

import math
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import NamedSharding

import uarm_jax as uarm
from uarm_jax import losses


class Small(NamedTuple):
    matrix: np.ndarray
    objective: Any  # Takes the matrix in any storage.
    plain: Any
    x0: np.ndarray
    domain: Any = None
    penalty: Any = None
    block_size: int = 1

    def stored(self, sparse, mesh=None, spec=None):
        matrix = scipy.sparse.csc_array(self.matrix) if sparse else self.matrix
        if mesh is None:
            return matrix
        sharding = NamedSharding(mesh, spec)
        if not sparse:
            return jax.device_put(matrix, sharding)
        load = matrix.__getitem__
        return uarm.shard_sparse(matrix.shape, sharding, load, block_size=self.block_size)


def _matrix(m, n, each, long=0):
    """Has about `each` nonzeros a column, a column of zeros, and `long` columns of 40."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(1, 1, (m, n)) * (rng.random((m, n)) < each / m)
    matrix[:, 3] = 0
    for column in range(5, 5 + long):
        matrix[rng.choice(m, 40, replace=False), column] = rng.normal(size=40)
    return rng, matrix


def lasso(m=56, n=72, each=8, long=2):
    rng, A = _matrix(m, n, each, long)
    b, weights = rng.normal(size=m), rng.uniform(0.2, 1, n)
    return Small(
        A,
        lambda A: uarm.LinearComposite(A, losses.Squared(b)),
        lambda x: jnp.sum((A @ x - b) ** 2) / 2,
        np.zeros(n),
        penalty=uarm.L1(weights),
    )


def logistic(long):
    """So tall that a batch meets few of the rows."""
    rng, A = _matrix(4000, 72, 3, long)
    y = rng.choice([-1.0, 1.0], 4000)
    return Small(
        A,
        lambda A: uarm.LinearComposite(A, losses.Logistic(y)),
        lambda x: jnp.sum(jnp.logaddexp(0, -y * (A @ x))),
        np.zeros(72),
        penalty=uarm.L1(0.1) + uarm.SquaredL2(0.1),
    )


def multinomial(penalty):
    rng, A = _matrix(56, 24, 20)
    y = rng.integers(3, size=56)
    return Small(
        A,
        lambda A: uarm.LinearComposite(A, losses.Multinomial(y)),
        lambda x: -jnp.sum(jax.nn.log_softmax(A @ x)[np.arange(56), y]),
        np.zeros((24, 3)),
        penalty=penalty,
    )


def simplices(geometry):
    rng, A = _matrix(56, 72, 8, 2)
    b, linear, totals = rng.normal(size=56), rng.normal(size=(24, 3)), rng.uniform(1, 2, 24)
    return Small(
        A,
        lambda A: uarm.LinearComposite(A, losses.Squared(b), linear),
        lambda x: jnp.sum((A @ x.ravel() - b) ** 2) / 2 + jnp.sum(linear * x),
        totals[:, None] * np.full((24, 3), 1 / 3),
        uarm.Simplex(totals, geometry=geometry),
        uarm.Entropy(0.1) if geometry == "entropy" else None,
        block_size=3,
    )


def quadratic(domain):
    rng, root = _matrix(100, 72, 4)
    P, q = root.T @ root + 0.1 * np.eye(72), rng.normal(size=72)
    return Small(
        P,
        lambda P: uarm.Quadratic(P, q),
        lambda x: x.ravel() @ (P @ x.ravel() / 2 + q),
        np.zeros((24, 3)),
        domain,
        block_size=3,
    )


def collectives(program):
    """Returns how many numbers each collective of a compiled program delivers."""
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    return [
        sum(math.prod(map(int, re.findall(r"\d+", v))) for v in re.findall(r"\[.*?\]", shapes))
        for shapes in re.findall(rf" = (.*?) (?:{kinds})(?:-start)?\(", program)
    ]
