"""Conversion of published tables to `Groups` (fixed shares) or `Brackets` (fixed bounds)."""
