"""Fits whose controls are too large to hold. docs/large-data.md describes them."""
