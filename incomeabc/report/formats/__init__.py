"""Output formats, each of which serialises tables to bytes."""
