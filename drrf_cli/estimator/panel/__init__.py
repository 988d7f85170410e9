"""Differences in differences over many periods. docs/panels.md has the formulas."""
