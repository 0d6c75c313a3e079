"""File readers and expressions: files and frames to sheets of cells."""
