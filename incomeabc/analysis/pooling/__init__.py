"""Pooling of stored fits into regions and a total."""
