"""A table's quantile function as a family plus a Gaussian-process discrepancy."""
