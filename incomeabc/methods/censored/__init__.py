"""Gautier's (2011) model for bracketed and missing amounts."""
