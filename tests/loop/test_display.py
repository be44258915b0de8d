"""The progress bar, the plot and the demo."""

import re
import runpy

import jax
import matplotlib
import numpy as np
import pytest

import uarm_jax as uarm

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
A, TARGET = RNG.normal(size=(30, 20)), RNG.normal(size=30)


def lasso(weight, **options):
    objective = uarm.LinearComposite(A, uarm.losses.Squared(TARGET))
    return uarm.minimize(objective, np.zeros(20), penalty=uarm.L1(weight), **options)


def last_line(capfd):
    jax.effects_barrier()
    return re.split("[\r\n]", capfd.readouterr().err.strip())[-1]


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["eager", "jit"])
@pytest.mark.slow
def test_the_bar_ends_on_the_figures_of_the_result_and_changes_none(wrap, capfd):
    solve = wrap(lambda weight: lasso(weight, progress=True))
    for weight in (1.0, 0.1):
        result = solve(weight)
        line = last_line(capfd)
        assert line.startswith("CONVERGED 100%")
        assert f"value {result.value:.8g}, gap {result.gap:.1e}, {result.steps:,} steps" in line
        np.testing.assert_allclose(result.x, lasso(weight).x, atol=1e-12)
        assert last_line(capfd) == ""


def test_it_says_that_it_is_compiling_only_when_it_is(capfd):
    def solve():
        uarm.minimize(lambda x: x @ x, np.ones(9), oracle=uarm.oracles.Full(), progress=True)
        return capfd.readouterr().err

    assert "Compiling" in solve()
    assert "Compiling" not in solve()


@pytest.mark.slow
def test_under_vmap_one_bar_waits_for_all_members_and_ends_on_a_failed_one(capfd):
    solve = jax.vmap(lambda steps: lasso(0.1, max_steps=steps, progress=True))
    results = solve(np.array([10**6, 0, 10**6]))
    assert results.success.tolist() == [True, False, True]
    assert re.fullmatch(r"MAX_STEPS .* 0 steps *", last_line(capfd))
    assert len(uarm.plot_convergence(results).lines) == 3


def test_the_plot_holds_the_history():
    certified = lasso(1.0)
    plain = uarm.minimize(lambda x: jax.numpy.cosh(A @ x - TARGET).sum(), np.zeros(20))
    ax = uarm.plot_convergence(certified, plain, labels=["lasso", "least squares"])
    np.testing.assert_array_equal(ax.lines[0].get_data(), certified.history[::2])
    assert ax.lines[1].get_ydata()[0] == pytest.approx(np.cosh(TARGET).sum() - certified.value)
    assert [line.get_linestyle() for line in ax.lines] == ["-", "--"]
    assert [text.get_text() for text in ax.get_legend().texts] == ["lasso", "least squares"]
    with pytest.raises(ValueError, match="labels"):
        uarm.plot_convergence(certified, labels=["a", "b"])


@pytest.mark.slow
def test_the_demo_prints_a_falling_gap(capsys):
    runpy.run_module("uarm_jax", run_name="__main__")
    printed = capsys.readouterr().out
    gaps = [float(gap) for gap in re.findall(r"^ +[\d.]+ +\S+ +(\S+)$", printed, re.MULTILINE)]
    assert gaps[-1] < 1e-5 * gaps[0]
    assert "CONVERGED" in printed
