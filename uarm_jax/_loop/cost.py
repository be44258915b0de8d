"""The cost model, in arithmetic operations. It spaces the checks and chooses the default step."""

import jax
import jax.numpy as jnp

from uarm_jax._objectives.problem import Problem

ROUND_BUDGET = 200_000_000  # A tenth of a second on one core. Ctrl-C waits for a round's end.

# What one step or call costs whatever its size.
BLOCK_OVERHEAD = 200  # Inside one kernel.
CALL_OVERHEAD = 5000  # A few kernels.
BATCH_OVERHEAD = 20_000  # A few dozen kernels.
CHECK_OVERHEAD = 100_000  # A few hundred kernels.
HOST_OVERHEAD = 200_000  # A callback into Python.

# What a batch should give each device, to outweigh launching kernels or one collective. These are
# estimated from typical latencies, not tuned.
CPU_STEP = 2**18
ACCELERATOR_STEP = 2**24

ENTRY_COST = 4  # A step multiplies and adds each entry of its columns twice.


def operand_size(problem: Problem) -> int:
    """Returns the count of numbers that one gradient reads."""
    return problem.space.size + sum(jnp.size(leaf) for leaf in jax.tree.leaves(problem))
