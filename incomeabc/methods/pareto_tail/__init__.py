"""The bulk-Pareto model of Silva and Lubrano (2024)."""
