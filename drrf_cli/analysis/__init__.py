"""What follows from stored scores: averages, groups and tests."""
