"""The effect of setting a dose to each of several values."""
