"""From named columns to a numeric sample: roles, encodings and screening."""
