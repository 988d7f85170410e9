"""One reader for each kind of input. All but text and Parquet are imported when needed."""
