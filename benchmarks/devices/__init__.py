"""The benchmark for accelerators, and counts of steps and passes that need none."""
