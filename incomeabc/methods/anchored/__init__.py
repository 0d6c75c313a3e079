"""The anchored correction: a survey's distribution with its mechanisms inverted."""
