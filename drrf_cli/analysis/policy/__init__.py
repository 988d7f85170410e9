"""Whom to give which arm, and what that is worth on held-out rows."""
