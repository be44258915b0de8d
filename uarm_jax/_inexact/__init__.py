"""Minimizing with finite differences or a user's derivative, judged by values alone."""
