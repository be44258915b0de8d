"""Solves inside training: the gradient of a batch under `jit`, beside what one would else write."""
