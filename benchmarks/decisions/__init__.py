"""Curves, policies and exported SQL."""
