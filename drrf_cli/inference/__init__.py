"""Scores, and the estimates, errors, tests and bands that follow from them."""
