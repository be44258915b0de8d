"""Other solvers of constrained problems. Each takes a tolerance, and returns a call to be timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from benchmarks.constrained.problems import QP, Case, Matrix

Call = Callable[[], Any]
_LARGEST_DENSE = 3000  # Variables. Beyond it, one of qpax's factorizations outlasts the cap.


class Peer(NamedTuple):
    """A solver, and the tolerances that are tried in turn until it is accurate enough."""

    prepare: Callable[[Any, float], Call]
    tolerances: tuple[float, ...]


def _libsvm(case: Case, tol: float) -> Call:
    from sklearn.svm import SVC

    X, y = case.data["X"], case.data["y"]
    X = sp.csr_matrix(X) if sp.issparse(X) else X

    def call() -> np.ndarray:
        model = SVC(kernel=case.data["kernel"], tol=tol, cache_size=2000).fit(X, y)
        alpha, signed = np.zeros(len(y)), model.dual_coef_
        alpha[model.support_] = np.abs(signed.toarray() if sp.issparse(signed) else signed)[0]
        return alpha

    return call


def _network_simplex(case: Case, tol: float) -> Call:
    import ot

    costs, capacity = case.data["costs"], case.data["capacity"]
    # One more point, at no cost, takes up the spare capacity.
    supply = np.append(np.ones(len(costs)), capacity.sum() - len(costs))
    padded = np.vstack([costs, 0 * capacity])
    return lambda: ot.emd(supply, capacity, padded, numItermax=10**9)[:-1]


def _with_bounds(qp: QP) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """The rows, and one more for each variable that has a bound."""
    bounded = np.isfinite(qp.lower) | np.isfinite(qp.upper)
    A = sp.vstack([sp.csr_array(qp.A), sp.eye_array(len(qp.q), format="csr")[bounded]], "csr")
    return A, np.append(qp.row_lower, qp.lower[bounded]), np.append(qp.row_upper, qp.upper[bounded])


def _one_sided(A: sp.csr_array, lower: np.ndarray, upper: np.ndarray) -> tuple[Any, ...]:
    """Returns E, b, G and h with Ex = b and Gx ≤ h."""
    equal = lower == upper
    above, below = (np.isfinite(bound) & ~equal for bound in (upper, lower))
    G, h = sp.vstack([A[above], -A[below]], "csr"), np.append(upper[above], -lower[below])
    return A[equal], lower[equal], G, h


def _clarabel(case: Case, tol: float) -> Call:
    import clarabel

    E, b, G, h = _one_sided(*_with_bounds(case.qp))
    P, A = sp.triu(sp.csc_matrix(case.qp.P), format="csc"), sp.csc_matrix(sp.vstack([E, G]))
    cones, settings = (
        [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(h))],
        clarabel.DefaultSettings(),
    )
    settings.verbose, settings.tol_gap_rel, settings.tol_feas = False, tol, tol
    return lambda: np.array(
        clarabel.DefaultSolver(P, case.qp.q, A, np.append(b, h), cones, settings).solve().x
    )


def _osqp(case: Case, tol: float) -> Call:
    import osqp

    A, lower, upper = _with_bounds(case.qp)
    data = sp.csc_matrix(case.qp.P), case.qp.q, sp.csc_matrix(A), lower, upper

    def call() -> np.ndarray:
        solver = osqp.OSQP()
        solver.setup(*data, eps_abs=tol, eps_rel=tol, max_iter=10**7, polishing=True, verbose=False)
        return solver.solve(raise_error=False).x

    return call


def _compiled(solve: Callable[..., Any], *arrays: Any) -> Call:
    arrays = jax.device_put(arrays)
    program = jax.jit(solve).lower(*arrays).compile()
    return lambda: jax.block_until_ready(program(*arrays))


def _stored(matrix: Matrix) -> Any:
    return BCOO.from_scipy_sparse(sp.coo_array(matrix)) if sp.issparse(matrix) else matrix


def _jaxopt(case: Case, tol: float) -> Call:
    import jaxopt

    A, lower, upper = _with_bounds(case.qp)
    products = {"matvec_Q": lambda P, x: P @ x, "matvec_A": lambda A, x: A @ x}
    solver = jaxopt.BoxOSQP(**products, tol=tol, maxiter=10**6)

    def solve(P: Any, q: jax.Array, A: Any, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return solver.run(None, (P, q), A, (lower, upper)).params.primal[0]

    return _compiled(solve, _stored(case.qp.P), case.qp.q, _stored(A), lower, upper)


def _mpax(case: Case, tol: float) -> Call:
    import mpax

    qp = case.qp
    E, b, G, h = _one_sided(sp.csr_array(qp.A), qp.row_lower, qp.row_upper)
    sparse = sp.issparse(qp.P)
    P, E, G = (_stored(v) if sparse else sp.csr_array(v).toarray() for v in (qp.P, E, -G))
    program = mpax.create_qp(P, qp.q, E, b, G, -h, qp.lower, qp.upper, use_sparse_matrix=sparse)
    method = mpax.r2HPDHG if program.is_lp else mpax.raPDHG
    solver = method(eps_abs=tol, eps_rel=tol)
    return _compiled(lambda: solver.optimize(program).primal_solution)


def _qpax(case: Case, tol: float) -> Call:
    import qpax

    if len(case.qp.q) > _LARGEST_DENSE:
        raise MemoryError("too large for dense matrices")
    data = case.qp.P, case.qp.q, *_one_sided(*_with_bounds(case.qp))
    dense = (v.toarray() if sp.issparse(v) else v for v in data)
    return _compiled(lambda *data: qpax.solve_qp(*data, solver_tol=tol)[0], *dense)


_FIRST_ORDER = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
GROUPS = {
    "libsvm": {"libsvm": Peer(_libsvm, (1e-2, 3e-3, 1e-3, 1e-4, 1e-5))},
    "POT": {"POT": Peer(_network_simplex, (0.0,))},
    "QP": {"Clarabel": Peer(_clarabel, (1e-6, 1e-7, 1e-8)), "OSQP": Peer(_osqp, _FIRST_ORDER)},
    "JAX": {
        "jaxopt": Peer(_jaxopt, _FIRST_ORDER),
        "MPAX": Peer(_mpax, _FIRST_ORDER[1:]),
        "qpax": Peer(_qpax, (1e-6, 1e-8)),
    },
}


def with_gradients(solve: Callable[..., jax.Array], stacks: tuple[np.ndarray, ...]) -> Call:
    """Maps `solve(P, q, G, h)`, and the gradient of ‖x‖² in all four. The call returns x."""

    def loss(*data: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = solve(*data)
        return x @ x, x

    both = _compiled(jax.vmap(jax.grad(loss, (0, 1, 2, 3), has_aux=True)), *stacks)
    return lambda: both()[1]


def _mapped_qpax(stacks: tuple[np.ndarray, ...], tol: float) -> Call:
    import qpax

    def solve(P: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
        return qpax.solve_qp_primal(P, q, jnp.ones((1, len(q))), jnp.ones(1), G, h, solver_tol=tol)

    return with_gradients(solve, stacks)


def _mapped_jaxopt(stacks: tuple[np.ndarray, ...], tol: float) -> Call:
    import jaxopt

    def solve(P: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
        budget = jnp.ones((1, len(q))), jnp.ones(1)
        return jaxopt.OSQP(tol=tol).run(None, (P, q), budget, (G, h)).params.primal

    return with_gradients(solve, stacks)


# MPAX differentiates only by unrolling a fixed number of steps, so it has no tolerance to meet.
MAPPED = {
    "qpax": Peer(_mapped_qpax, _FIRST_ORDER[1:]),
    "jaxopt": Peer(_mapped_jaxopt, _FIRST_ORDER[1:]),
}
