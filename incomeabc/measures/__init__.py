"""Indices of inequality and poverty, for any distribution or weighted sample."""
