"""An instrumental variable, and the first stage that it shares with a fuzzy cutoff."""
