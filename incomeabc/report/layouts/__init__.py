"""Layouts, each of which builds a `Table` from fits."""
