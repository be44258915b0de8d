"""Matrices stored by blocks of columns, and Krylov solvers."""
