"""What a step sees of the gradient: the paper's randomized inexact oracles."""
