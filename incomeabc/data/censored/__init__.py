"""Conversion of records with bracketed or missing amounts to `Censored`."""
