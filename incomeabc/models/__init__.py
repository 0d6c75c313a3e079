"""Income distributions, missing-rich mechanisms and priors."""
