"""The layers. Each maps the parameters of one member of a batch to a solution."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import qpax
from jax import Array

import uarm_jax as uarm
from uarm_jax import LinearComposite, LinearConstraint, losses


class Job(NamedTuple):
    """A layer.

    Attributes:
        batch: The parameters of all members.
        ours: Solves for one member, and passes options on to `minimize`.
        peer_name: What the table calls `peer`.
        peer: Returns the same x.
    """

    batch: np.ndarray
    ours: Callable[..., uarm.Result]
    peer_name: str
    peer: Callable[[Array], Array]


def _by_qpax(*program: np.ndarray | Array) -> Array:
    """The peer gets the accuracy that we default to in float32."""
    return qpax.solve_qp_primal(*map(jnp.asarray, program), solver_tol=1e-4)


def allocation(rng: np.random.Generator) -> Job:
    """Budget-neutral positions in 20 assets under 10 limits on exposure, for 256 forecasts."""
    returns, exposures = rng.normal(size=(60, 20)), rng.normal(size=(10, 20))
    risk, limits, ones = np.cov(returns.T), rng.uniform(0.3, 1, 10), np.ones((1, 20))
    rows = [LinearConstraint(ones, 0, 0), LinearConstraint(exposures, upper=limits)]

    def ours(forecast: Array, **options: float) -> uarm.Result:
        objective = uarm.Quadratic(risk, -forecast)
        return uarm.minimize(objective, jnp.zeros(20), constraints=rows, **options)

    def peer(forecast: Array) -> Array:
        return _by_qpax(risk, -forecast, ones, np.zeros(1), exposures, limits)

    return Job(rng.normal(size=(256, 20)), ours, "qpax", peer)


def routing(rng: np.random.Generator) -> Job:
    """A unit flow with a ridge through three layers of four nodes, for 128 sets of costs."""
    layers = [[0], range(1, 5), range(5, 9), range(9, 13), [13]]
    edges = [(a, b) for k in range(4) for a in layers[k] for b in layers[k + 1]]
    nodes, n = np.eye(14), len(edges)
    incidence, supply = np.stack([nodes[a] - nodes[b] for a, b in edges], 1), nodes[0] - nodes[13]
    pieces = {
        "domain": uarm.NonNegative(),
        "penalty": uarm.SquaredL2(1.0),
        "constraints": LinearConstraint(incidence, supply, supply),
    }

    def ours(costs: Array, **options: float) -> uarm.Result:
        return uarm.minimize(lambda flow: costs @ flow, jnp.zeros(n), **pieces, **options)

    def peer(costs: Array) -> Array:
        """It is spared the redundant row."""
        return _by_qpax(np.eye(n), costs, incidence[1:], supply[1:], -np.eye(n), np.zeros(n))

    return Job(rng.random((128, n)), ours, "qpax", peer)


def few_shot_svm(rng: np.random.Generator) -> Job:
    """Crammer and Singer's SVM on 24 samples of four classes in 64 features, for 16 episodes."""
    classes = np.arange(24) % 4
    own, sums = np.eye(4)[classes].ravel(), np.repeat(np.eye(24), 4, axis=1)

    def ours(features: Array, **options: float) -> uarm.Result:
        model = LinearComposite(features, losses.Hinge(classes))
        return uarm.minimize(model, jnp.zeros((64, 4)), penalty=uarm.SquaredL2(8.0), **options)

    def peer(features: Array) -> Array:
        """The dual, posed by hand."""
        gram = jnp.kron(features @ features.T, jnp.eye(4))
        dual = _by_qpax(gram, -own, sums, np.zeros(24), np.eye(96), own / 8)
        return features.T @ dual.reshape(24, 4)

    centres = rng.normal(size=(16, 4, 64))[:, classes]
    return Job((centres + rng.normal(size=(16, 24, 64))) / 4, ours, "qpax", peer)


def sparse_coding(rng: np.random.Generator) -> Job:
    """Lassos on 80 overlapping bumps, for 32 signals of 50 samples."""
    places = np.linspace(0, 1, 50)[:, None] - rng.random(80)
    atoms = np.exp(-((places / 0.03) ** 2)) + 0.1 * rng.normal(size=(50, 80))
    atoms /= np.linalg.norm(atoms, axis=0)

    def ours(signal: Array, **options: float) -> uarm.Result:
        fit = LinearComposite(atoms, losses.Squared(signal))
        return uarm.minimize(fit, jnp.zeros(80), penalty=uarm.L1(0.1), **options)

    def misfit(code: Array, signal: Array) -> Array:
        return jnp.sum((atoms @ code - signal) ** 2) / 2

    solver = jaxopt.ProximalGradient(misfit, jaxopt.prox.prox_lasso, tol=1e-4, maxiter=2000)
    codes = rng.laplace(size=(32, 80)) * (rng.random((32, 80)) < 0.1)
    signals = codes @ atoms.T + 0.05 * rng.normal(size=(32, 50))
    return Job(signals, ours, "jaxopt", lambda s: solver.run(jnp.zeros(80), 0.1, s).params)


def soft_matching(rng: np.random.Generator, weight: float, sweeps: int) -> Job:
    """Entropic assignments between 32 points and 32 others, for eight pairs of clouds."""
    pieces = {
        "domain": uarm.Simplex(),
        "penalty": uarm.Entropy(weight),
        "constraints": LinearConstraint(np.ones(32), 1, 1),
    }

    def ours(costs: Array, **options: float) -> uarm.Result:
        return uarm.minimize(lambda P: jnp.vdot(costs, P), jnp.eye(32), **pieces, **options)

    def sweep(_: int, logits: Array) -> Array:
        return jax.nn.log_softmax(jax.nn.log_softmax(logits, axis=0), axis=1)

    def peer(costs: Array) -> Array:
        return jnp.exp(jax.lax.fori_loop(0, sweeps, sweep, -costs / weight))

    first, second = rng.random((2, 8, 32, 2))
    costs = np.sum((first[:, :, None] - second[:, None]) ** 2, axis=-1)
    return Job(costs, ours, f"{sweeps} of Sinkhorn's sweeps", peer)


def contiguous_attention(rng: np.random.Generator) -> Job:
    """Attention on a simplex with total variation, for 64 rows of 24 scores."""
    steps, bound = np.diff(np.eye(24), axis=0), np.full(23, 0.1)
    pieces = {"domain": uarm.Simplex(), "penalty": uarm.Composed(uarm.L1(0.1), jnp.diff)}

    def ours(scores: Array, **options: float) -> uarm.Result:
        distance = LinearComposite(1, losses.Squared(scores))
        return uarm.minimize(distance, jnp.ones(24) / 24, **pieces, **options)

    def peer(scores: Array) -> Array:
        """The prox of the total variation by its dual, and then a projection."""
        program = jnp.asarray(steps @ steps.T), -steps @ scores
        box = -jnp.asarray(bound), jnp.asarray(bound)
        dual = jaxopt.BoxCDQP(tol=1e-5, maxiter=2000).run(jnp.zeros(23), program, box).params
        return jaxopt.projection.projection_simplex(scores - dual @ steps)

    return Job(rng.normal(0, 0.3, (64, 24)).cumsum(axis=1), ours, "jaxopt, by hand", peer)


JOBS: dict[str, Callable[[np.random.Generator], Job]] = {
    "allocation": allocation,
    "routing": routing,
    "few_shot_svm": few_shot_svm,
    "sparse_coding": sparse_coding,
    "soft_matching": functools.partial(soft_matching, weight=0.1, sweeps=100),
    "sharp_matching": functools.partial(soft_matching, weight=0.01, sweeps=1000),
    "contiguous_attention": contiguous_attention,
}
