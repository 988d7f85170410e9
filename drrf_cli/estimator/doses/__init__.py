"""Dose-response curves, on arrays: density ratios, and a spline across the doses."""
