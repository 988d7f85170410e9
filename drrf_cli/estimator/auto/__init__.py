"""The default method: cross-fitted global learners with local corrections, then a forest."""
