"""Settings shared by the tests and the docstring examples."""

import jax

# A test of float32 passes float32 arrays, or uses `with jax.enable_x64(False)`.
jax.config.update("jax_enable_x64", True)
# Only arrays that a test shards leave the first device.
jax.config.update("jax_num_cpu_devices", 4)
