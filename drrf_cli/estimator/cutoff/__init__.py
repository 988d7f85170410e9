"""Regression discontinuity: the jump in a mean at a cutoff, and how far smoothing may bias it."""
