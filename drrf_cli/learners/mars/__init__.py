"""Bayesian MARS: a Bayesian outcome regression on sums of products of ramps."""
