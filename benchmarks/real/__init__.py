"""Fits of real files, beside published figures and plain computations."""
