"""Pytrees, validation, keys and small numerical tools."""
