"""Log-likelihoods of a compiled model given data, and the ABC simulators."""
