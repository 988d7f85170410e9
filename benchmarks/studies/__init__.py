"""Bias and coverage for each kind of study, beside its usual estimator."""
