"""Fits of tables that are too large to hold. docs/large-data.md describes them."""
