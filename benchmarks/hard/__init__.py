"""Ill-conditioned real problems with many blocks, beside JAX solvers and compiled specialists."""
