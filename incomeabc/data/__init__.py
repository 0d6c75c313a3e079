"""Conversion of files or frames to `Microdata`, `Groups`, `Brackets` or `Censored`."""
