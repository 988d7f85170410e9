"""The fitted model, its answers, its file and its validation."""
