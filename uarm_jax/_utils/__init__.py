"""Pytrees, validation, keys, tracing and the XLA switch."""
