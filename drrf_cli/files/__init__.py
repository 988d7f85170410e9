"""Bytes to and from Arrow tables, and cells as numbers. Nothing here knows of causal roles."""
