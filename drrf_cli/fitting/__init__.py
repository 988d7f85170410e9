"""The order of a fit: from a request and a table to a model."""
