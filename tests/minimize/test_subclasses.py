"""Users' pieces are solved as they are written now: not as their parents, nor as they once were."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import uarm_jax as uarm
from uarm_jax import losses
from uarm_jax._objectives.problem import build_problem
from uarm_jax._utils.validation import Checks

TARGET, ZEROS = np.array([3.0, -2.0]), np.zeros(2)
DISTANCE = uarm.Quadratic(np.eye(2), -TARGET)
LOSSES = [
    (losses.Squared, TARGET),
    (losses.Huber, TARGET),
    (losses.Logistic, np.array([1, -1])),
    (losses.Poisson, np.array([3, 0])),
    (losses.Multinomial, np.array([1, 0])),
    (losses.Separable, jnp.cosh),
    (losses.SquaredHinge, np.array([1, -1])),
]
DOMAINS = [
    (uarm.Reals, ()),
    (uarm.NonNegative, ()),
    (uarm.Box, (-9.0, [9.0, 8.0])),
    (uarm.Ball, (9.0, [0.5, 0.0])),
    (uarm.L1Ball, (9.0,)),
    (uarm.Simplex, (2.0, [True, True], "entropy")),
]
PENALTIES = [uarm.L1, uarm.SquaredL2, uarm.GroupL2, uarm.Entropy]


def subclass(parent, **members):
    return type("Mine", (parent,), {"__init__": parent.__init__, **members})


def pose(fun=DISTANCE, x0=ZEROS, domain=None, penalty=None):
    return build_problem(fun, x0, (), domain, penalty, Checks())[0]


def block(**pieces):
    return pose(**pieces).space.leaves[0].at(0)


def half_square(z, target):
    return (z - target) ** 2 / 2


def positive_part(self, x):
    return jnp.sum(self.weight * jnp.maximum(x, 0))


def positive_part_prox(self, v, step):
    return v - jnp.clip(v, 0, step * self.weight)


@pytest.mark.parametrize(("parent", "argument"), LOSSES)
@pytest.mark.slow
def test_a_changed_loss_keeps_nothing_that_was_known_of_its_parent(parent, argument):
    tilted = subclass(parent, value=lambda self, z: 7 * parent.value(self, z))(argument)
    x = (
        np.array([[0.5, -1.0], [2.0, 0.25]])
        if parent is losses.Multinomial
        else np.array([0.5, -1])
    )
    ours, plain = (pose(uarm.LinearComposite(np.eye(2), v), x) for v in (tilted, parent(argument)))
    loss, z = ours.objective, jnp.atleast_2d(x.T)
    assert_allclose(loss._slope(z), 7 * plain.objective._slope(z))
    assert_allclose(loss._on_rows(np.array([1]))._slope(z[:, 1:]), loss._slope(z)[:, 1:])
    assert loss._max_curvature() is None and not ours.convex and not ours.quadratic
    assert np.isinf(loss._fenchel_young(z, loss._slope(z)))


@pytest.mark.parametrize(("parent", "arguments"), DOMAINS)
def test_a_changed_domain_is_projected_on_as_written(parent, arguments):
    def project(self, v):
        inside = parent.project(self, v)
        return inside - (inside.sum() - 20) / 2

    domain = subclass(parent, project=project)(*arguments)
    prox, x = block(domain=domain), jnp.array([1.0, 1.0])
    assert_allclose(prox.from_mirror(prox.step(prox.to_mirror(x), 0 * x, 1.0)), [10, 10])
    assert_allclose(prox.project(x), [10, 10])
    assert np.isinf(prox.gap(10 * x, jnp.array([1.0, 0]))) and not prox.polyhedral


@pytest.mark.parametrize("parent", PENALTIES)
def test_a_changed_penalty_is_used_as_written_or_refused(parent):
    penalty = subclass(parent, value=positive_part, prox=positive_part_prox)(1.0)
    leaf, x = pose(penalty=penalty).space.leaves[0], TARGET.reshape(-1, 1 + penalty.block_ndim)
    assert_allclose(leaf.map(lambda prox, x: prox.step(x, 0 * x, 1.0), x).ravel(), [2, -2])
    assert leaf.map(lambda prox, x: prox.value(x), x).sum() == 3
    assert np.isinf(leaf.map(lambda prox, x: prox.gap(x, 0 * x), x)).all()
    for add in (lambda: penalty + uarm.L1(1.0), lambda: uarm.L1(1.0) + uarm.L1(1.0) + penalty):
        with pytest.raises(TypeError, match="Mine overrides"):
            add()
    for half in ({"value": positive_part}, {"prox": positive_part_prox}):
        with pytest.raises(TypeError, match=f"Mine overrides .* {parent.__name__}"):
            pose(penalty=subclass(parent, **half)(1.0))


@pytest.mark.parametrize(
    ("parent", "arguments"), [(uarm.NuclearNorm, (0.5,)), (uarm.GroupL2, ([1, 2.0], [4, 0, 4]))]
)
def test_a_changed_penalty_can_build_on_its_parents_methods(parent, arguments):
    doubled = subclass(
        parent,
        value=lambda self, x: 2 * parent.value(self, x),
        prox=lambda self, v, step: parent.prox(self, v, 2 * step),
    )
    x = np.arange(6.0).reshape(2, 3)
    ours, plain = (block(fun=jnp.sum, x0=x, penalty=cls(*arguments)) for cls in (doubled, parent))
    v = jnp.arange(3.0 * parent(*arguments).block_ndim)
    assert_allclose(ours.step(v, 0 * v, 0.25), plain.step(v, 0 * v, 0.5))


def test_a_subclass_of_a_box_may_declare_that_it_is_one():
    members = {"project": lambda self, v: jnp.clip(v, self.lower + 1, self.upper + 1)}
    with pytest.raises(ValueError, match="L1 has no exact prox on the `domain` Mine"):
        pose(domain=subclass(uarm.Box, **members)(0, 1), penalty=uarm.L1(1.0))
    prox = block(domain=subclass(uarm.Box, block_ndim=0, **members)(0, 1), penalty=uarm.L1(1.0))
    assert prox.step(jnp.zeros(1), jnp.zeros(1), 1.0) == 1


def test_a_subclass_that_overrides_nothing_is_its_parent():
    class Labelled(uarm.Box):
        label: float = 1.0

        def width(self):
            return self.upper - self.lower

    objective = subclass(uarm.LinearComposite)(np.eye(2), subclass(losses.Huber)(TARGET))
    problem = pose(
        objective, domain=Labelled(0.0, 1.0), penalty=subclass(uarm.L1)(1.0) + uarm.L1(1)
    )
    assert problem.convex and problem.space.polyhedral


def test_overridden_calls_are_refused():
    call = {"__call__": lambda self, x: uarm.Quadratic.__call__(self, x) + x[0]}
    objective = subclass(uarm.Quadratic, **call)(np.eye(2), -TARGET)
    assert objective(np.ones(2)) == 1
    for solve in (uarm.minimize, lambda fun, x: uarm.UARM(fun).init(x)):
        with pytest.raises(TypeError, match="Mine overrides `__call__`"):
            solve(objective, ZEROS)
    with pytest.raises(TypeError, match="Mine overrides `__call__`"):
        pose(uarm.LinearComposite(np.eye(2), subclass(losses.Squared, **call)(TARGET)))


def test_half_changed_pieces_with_kinks_are_refused():
    composed = subclass(uarm.Composed, value=positive_part)
    for pieces in (
        {"penalty": composed(uarm.L1(1.0), 1)},
        {"constraints": composed(uarm.Ball(1.0), 1)},
        {"penalty": uarm.Composed(subclass(losses.Absolute, value=positive_part)(0.0), 1)},
        {"penalty": uarm.Composed(subclass(losses.Absolute, prox=positive_part_prox)(0.0), 1)},
    ):
        with pytest.raises(TypeError, match="Mine overrides"):
            uarm.minimize(DISTANCE, ZEROS, **pieces)
    objective = subclass(uarm.LinearComposite, __call__=positive_part)(1, losses.Absolute(0.0))
    with pytest.raises(TypeError, match="Mine overrides `__call__`"):
        uarm.minimize(objective, ZEROS)


SETTINGS = {"shift": 0.0}
WIDTHS = np.ones(2)


class Shifted(losses.Squared):
    __init__ = losses.Squared.__init__

    def value(self, z):
        return 1 + super().value(z - SETTINGS["shift"])


class Rectangle(uarm.Domain):
    def project(self, v):
        return jnp.clip(v, -WIDTHS, WIDTHS)

    def support(self, g):
        raise NotImplementedError


class Weighted(uarm.Penalty):
    weight = 1.0
    value, prox = positive_part, positive_part_prox


@pytest.mark.slow
def test_a_loss_reads_its_settings_as_they_are_now(monkeypatch):
    objective = uarm.LinearComposite(scipy.sparse.eye_array(2), Shifted(TARGET))
    solver = uarm.UARM(objective, lipschitz=1.0)
    for shift in (0.0, 3.0):
        monkeypatch.setitem(SETTINGS, "shift", shift)
        result = uarm.minimize(objective, ZEROS, domain=uarm.Box(-9, 9))
        assert result.success and result.value - 2 <= result.gap
        assert_allclose(result.x, TARGET + shift, atol=1e-3)
        x = solver.step(solver.init(ZEROS), 0)[0].x
        assert_allclose(x[x != 0], (TARGET + shift)[x != 0])
    assert pickle.loads(pickle.dumps(solver)).step(solver.init(ZEROS), 0)[0].x.any()


def test_domains_and_penalties_read_their_settings_as_they_are_now(monkeypatch):
    def first_step(**pieces):
        optimizer = uarm.gradient_transformation(1.0, **pieces)
        updates, state = optimizer.update(-TARGET, optimizer.init(ZEROS), ZEROS)
        return uarm.eval_params(state, optax.apply_updates(ZEROS, updates))

    for size in (0.5, 1.0):
        WIDTHS[:] = size
        monkeypatch.setattr(Weighted, "weight", size)
        assert_allclose(first_step(domain=Rectangle()), [size, -size])
        assert_allclose(first_step(penalty=Weighted()), [3 - size, -2])


def test_a_changed_setting_needs_no_compilation(monkeypatch):
    before = pose(penalty=Weighted())
    monkeypatch.setattr(Weighted, "weight", 2.0)
    assert jax.tree.structure(pose(penalty=Weighted())) == jax.tree.structure(before)


@pytest.mark.slow
def test_a_path_of_a_changed_penalty_and_a_derivative_by_what_it_closes_over():
    def solutions(extra):
        def value(self, x):
            return extra * positive_part(self, x)

        def prox(self, v, step):
            return positive_part_prox(self, v, extra * step)

        penalty = subclass(uarm.L1, value=value, prox=prox)(1.0)
        return uarm.regularization_path(DISTANCE, ZEROS, penalty=penalty, scales=[2.0, 1.0]).x

    x, change = jax.jvp(solutions, (1.0,), (1.0,))
    assert_allclose(x, [[1, -2], [2, -2]], atol=1e-4)
    assert_allclose(change, [[-2, 0], [-1, 0]], atol=1e-4)


def test_a_constraint_is_read_through_its_properties():
    rows = subclass(uarm.LinearConstraint, upper=property(lambda self: -1.0))(np.ones(2), upper=9.0)
    assert_allclose(uarm.minimize(DISTANCE, ZEROS, constraints=rows).x, [2, -3], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "loss", [Shifted(np.tile(TARGET, 2)), losses.Separable(half_square, np.tile(TARGET, 2))]
)
def test_traced_pieces_enter_the_shards_of_a_matrix(loss):
    rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
    objective = uarm.LinearComposite(jax.device_put(np.eye(4), rows), loss)
    oracle = uarm.oracles.Block(2)
    result = uarm.minimize(objective, np.zeros(4), penalty=Weighted(), oracle=oracle)
    assert_allclose(result.x, [2, -2, 2, -2], atol=1e-2)
