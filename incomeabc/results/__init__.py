"""The typed result of a fit, its diagnostics, and the distribution that it describes."""
