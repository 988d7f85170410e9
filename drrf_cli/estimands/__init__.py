"""One module for each question that a fit can answer."""
