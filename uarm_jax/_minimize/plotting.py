"""Plots of results. They need matplotlib, which is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from uarm_jax._loop.result import Result


def plot_convergence(*results: Result, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draws the gap against the work in epochs, one line for each run.

    A run without a certificate gets a dashed line: its value above the lowest value of any run.
    A run with constraints also gets a dotted line, of its violation.

    Args:
        *results: Results of `minimize`. One from `vmap` gives a line for each member.
        labels: One for each result.
        ax: The matplotlib axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import numpy as np, uarm_jax as uarm
        >>> objective = uarm.Quadratic(np.eye(2), [-3.0, 1.0])
        >>> result = uarm.minimize(objective, np.zeros(2), domain=uarm.Box(0, 2))
        >>> uarm.plot_convergence(result, labels=["box"]).get_xlabel()
        'epochs'
    """
    if not results or not all(isinstance(result, Result) for result in results):
        raise TypeError("`plot_convergence` takes one or more results of `minimize`.")
    if labels is not None and len(labels) != len(results):
        raise ValueError(f"`labels` has {len(labels)} entries, for {len(results)} results.")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("`plot_convergence` needs matplotlib, the `plot` extra.") from error
        ax = pyplot.subplots()[1]

    lowest = min(np.nanmin(np.asarray(result.value), initial=np.inf) for result in results)
    kinds = set()
    for number, result in enumerate(results):
        style: dict[str, Any] = {"label": labels and labels[number], "marker": "."}
        for epochs, value, gap, *violation in zip(*_runs(result), strict=True):
            certified = np.isfinite(gap).any()
            height = gap if certified else value - lowest
            shown = np.isfinite(height) & (height > 0)
            (line,) = ax.plot(epochs[shown], height[shown], "-" if certified else "--", **style)
            style |= {"label": None, "color": line.get_color()}
            kinds.add("gap" if certified else "value − lowest value (dashed)")
            for height in violation:
                ax.plot(epochs[height > 0], height[height > 0], ":", **style)
    label = ", or ".join(sorted(kinds))
    if any(result._violations is not None for result in results):
        label += "; violation (dotted)"
    ax.set(xlabel="epochs", ylabel=label, yscale="log")
    ax.grid(alpha=0.3)
    if labels is not None:
        ax.legend()
    return ax


def _runs(result: Result) -> list[np.ndarray]:
    """The columns of the history, with one row for each run."""
    columns = [*result.history]
    if result._violations is not None:
        # A single run's history is cut to the checks that it made.
        columns.append(result._violations[..., : np.shape(columns[0])[-1]])
    return [np.reshape(column, (np.size(result.value), -1)) for column in columns]
