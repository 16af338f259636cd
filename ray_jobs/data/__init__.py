"""Build the folder of public data sets that the benchmarks read."""
