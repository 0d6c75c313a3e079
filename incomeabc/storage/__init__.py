"""The run directory: its manifest, the fit stores, and readers of earlier formats."""
