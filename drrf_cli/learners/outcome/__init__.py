"""The outcome model: a lasso, blended with Bayesian MARS and a network."""
