"""A small Bayesian neural network, for functions of a few directions among many columns."""
