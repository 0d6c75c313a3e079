"""The fitted distribution that every method returns, and the representations of its draws."""
