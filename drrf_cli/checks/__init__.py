"""Whether a fit can be trusted. Checks see the sample and the scores, and give findings."""
