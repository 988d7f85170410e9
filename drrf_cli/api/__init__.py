"""The estimator for Python programs, and the calls that it shares with the commands."""
