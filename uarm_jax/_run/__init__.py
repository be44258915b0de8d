"""What turns steps into a solve: constants, restarts, certificates and stopping."""
