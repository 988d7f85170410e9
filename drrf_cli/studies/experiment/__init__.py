"""A randomised experiment, whose propensities are known."""
