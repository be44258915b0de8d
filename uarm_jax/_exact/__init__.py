"""Minimizing with exact gradients, judged by the duality gap."""
