"""What all runs share: the driver, the result, restarts and termination rules."""
