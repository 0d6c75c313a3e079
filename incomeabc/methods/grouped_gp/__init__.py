"""The default method for tables, and the World Bank's Lorenz curves."""
