"""Regularization paths: one prepared run, warm-started for each scale of the penalty."""
