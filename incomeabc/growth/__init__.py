"""Comparisons of two distributions: growth incidence, poverty decomposition and dominance."""
