"""Algorithm 1 as an optax transformation."""
