"""Benchmarks. Run a suite from the root of the checkout, as `python -m benchmarks.<suite>`.

`problems`, `judge` and `timing` serve all suites, and the tests.
"""
