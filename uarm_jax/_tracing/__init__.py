"""All that reads jaxprs, or leans on the unstable interfaces of JAX and XLA."""
