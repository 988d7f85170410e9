"""Every measured figure of docs/benchmarks.md, which `make figures` renews."""
