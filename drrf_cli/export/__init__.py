"""A model in the forms that leave drrf: SQL, a file without its rows, and its options."""
