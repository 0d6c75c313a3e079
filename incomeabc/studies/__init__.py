"""Monte Carlo studies: simulate from a known model, fit each sample, and score the fits."""
