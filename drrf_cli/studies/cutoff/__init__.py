"""Regression discontinuity: the effect at the cutoff of a running variable."""
