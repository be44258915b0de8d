"""`stochastic_transformation` beside Adam and SGD, on minibatches."""
