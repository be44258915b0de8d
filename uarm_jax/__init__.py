"""Accelerated randomized methods for convex problems with simple constraints or penalties."""

__version__ = "0.1.0"
