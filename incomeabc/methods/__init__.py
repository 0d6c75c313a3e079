"""The estimation methods, one package each, and the registry that selects among them."""
