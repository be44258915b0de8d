"""A new domain, loss, penalty and oracle, written with public names only."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uarm_jax as uarm

RNG = np.random.default_rng(0)
A, LABELS = RNG.normal(size=(20, 6)), RNG.choice([-1.0, 1.0], 20)


class Diamond(uarm.Domain):
    """The ℓ1 ball. Its projection sorts, which must keep the step out of the single kernel."""

    radius: jax.Array
    per_block = ("radius",)

    def project(self, v):
        sums = jnp.cumsum(-jnp.sort(-jnp.abs(v))) - self.radius
        level = jnp.max(sums / jnp.arange(1, len(v) + 1), initial=0)
        return v - jnp.clip(v, -level, level)

    def support(self, g):
        return self.radius * jnp.max(jnp.abs(g))


class SquaredHinge(uarm.losses.Loss):
    labels: jax.Array

    def value(self, z):
        return jnp.maximum(1 - self.labels * z, 0) ** 2 / 2

    def conjugate(self, theta):
        return jnp.where(self.labels * theta <= 0, self.labels * theta + theta**2 / 2, jnp.inf)


class Tilted(uarm.Penalty):
    """Costs `up` a unit above zero, and `down` below."""

    up: float
    down: float

    def value(self, x):
        return jnp.sum(jnp.maximum(self.up * x, -self.down * x))

    def prox(self, v, step):
        return v - jnp.clip(v, -step * self.down, step * self.up)

    def conjugate(self, g):
        return jnp.where(jnp.all((-self.down <= g) & (g <= self.up)), 0.0, jnp.inf)


class Neighbours(uarm.oracles.Oracle):
    def blocks(self, key, n):
        return (jax.random.randint(key, (), 0, n) + jnp.arange(2)) % n


OBJECTIVE = uarm.LinearComposite(A, SquaredHinge(LABELS))


def hinge(x):
    return cp.sum_squares(cp.pos(1 - cp.multiply(LABELS, A @ x))) / 2


def assert_certified(result, problem):
    optimum = problem.solve("CLARABEL")
    assert result.success and result.gap < np.inf
    assert result.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("oracle", [None, Neighbours()])
@pytest.mark.slow
def test_a_domain_a_loss_and_an_oracle(oracle):
    radii, x = np.array([0.1, 0.2, 5]), cp.Variable(6)
    result = uarm.minimize(OBJECTIVE, np.ones((3, 2)), domain=Diamond(radii), oracle=oracle)
    inside = cp.abs(x[::2]) + cp.abs(x[1::2]) <= radii
    assert_certified(result, cp.Problem(cp.Minimize(hinge(x)), [inside]))


def test_a_penalty():
    result, x = uarm.minimize(OBJECTIVE, np.ones(6), penalty=Tilted(2.0, 0.5)), cp.Variable(6)
    assert_certified(result, cp.Problem(cp.Minimize(hinge(x) + cp.sum(cp.maximum(2 * x, -x / 2)))))
