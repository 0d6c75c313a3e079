"""Published corrections for comparison: `bfm` and `vermeulen`."""
