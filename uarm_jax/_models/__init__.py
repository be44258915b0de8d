"""Quadratic models of the objective, and the dense and Krylov methods that minimize them."""
