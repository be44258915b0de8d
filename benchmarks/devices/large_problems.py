"""Generated problems of any size, for wide devices and for runs without `UARM_DATA`."""

import numpy as np
import scipy.sparse

from benchmarks import problems


def multiclass(samples: int) -> problems.Case:
    """An SVM on ten overlapping clouds in 100 dimensions."""
    rng = np.random.default_rng(0)
    labels = rng.integers(10, size=samples)
    X = (rng.normal(size=(10, 100))[labels] + 3 * rng.normal(size=(samples, 100))) / 30
    return problems.multiclass_of(X, labels, 1.0)


def traffic(trips: int) -> problems.Case:
    """Trips of two to four routes, each over eight random links."""
    rng, links = np.random.default_rng(0), max(trips // 4, 20)
    mask = np.arange(4) < rng.integers(2, 5, size=(trips, 1))
    routes = np.repeat(np.flatnonzero(mask), 8)
    entries = np.ones(len(routes)), (rng.integers(links, size=len(routes)), routes)
    data = {"A": scipy.sparse.csc_array(entries, (links, mask.size)), "mask": mask}
    data |= {"demand": rng.uniform(1, 9, trips), "free_flow_time": rng.uniform(1, 3, links)}
    data |= {"capacity": rng.uniform(0.5, 1.5, links) * 40 * trips / links}
    return problems.traffic_of(data | {"b": np.full(links, 0.15), "power": np.full(links, 4.0)})


def lasso(features: int) -> problems.Case:
    """A lasso with correlated features, and a sample for every 50 of them."""
    return problems.lasso_of(*problems.correlated(max(features // 50, 50), features), 1e-2)
