"""The kinds of study. Each turns its columns into scored rows."""
