"""Diagnostics of data and fits, and the catalogue that holds their text."""
