"""Estimates of Lipschitz constants and of noise."""
