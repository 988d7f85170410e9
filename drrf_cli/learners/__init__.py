"""Cross-fitted models of the outcome, the treatment and the Riesz representer."""
