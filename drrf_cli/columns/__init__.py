"""From named columns to a numeric sample: their roles, encodings and fixed effects."""
