"""Detection of a data file's layout for `incomeabc init`."""
