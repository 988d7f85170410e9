"""Errors and coverage on problems whose answer is known."""
