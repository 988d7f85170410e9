"""The readout of `experiment_designs.metrics` as a tea-tasting user would write it."""

import sys

import polars as pl
import tea_tasting as tt

data = (pl.read_csv if sys.argv[1].endswith(".csv") else pl.read_parquet)(sys.argv[1])
experiment = tt.Experiment(
    revenue=tt.Mean("revenue", "pre_revenue"),
    orders=tt.Mean("orders", "pre_orders"),
    visits=tt.Mean("visits", "pre_visits"),
    minutes=tt.Mean("minutes", "pre_visits"),
    per_visit=tt.RatioOfMeans("orders", "visits", "pre_orders", "pre_visits"),
)
print(experiment.analyze(data, control="control"))
