"""Pytrees, input checks, sparse storage and the XLA workarounds. Knows only JAX."""
