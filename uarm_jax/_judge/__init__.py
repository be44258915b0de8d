"""The judge: what is measured at a point, what proves or suggests success, and the status."""
