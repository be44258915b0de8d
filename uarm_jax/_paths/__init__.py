"""Regularization paths: a warm-started solve for each scale of the penalty."""
