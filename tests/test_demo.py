"""`python -m uarm_jax`."""

import runpy

import pytest


@pytest.mark.slow
def test_the_demo_prints_a_summary_and_no_array(capsys, optimized):
    runpy.run_module("uarm_jax", run_name="__main__")
    printed = capsys.readouterr().out
    assert "CONVERGED" in printed and "[" not in printed
    assert len(printed.splitlines()) < 40
