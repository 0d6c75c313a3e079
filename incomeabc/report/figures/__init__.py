"""Figures. Each function plots stored fits, or returns None if it does not apply."""
