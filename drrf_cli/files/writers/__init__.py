"""One encoder for each format of output. Each takes batches that share their columns."""
