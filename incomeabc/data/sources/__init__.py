"""Translation of publishers' layouts to ordinary spec keys and tables."""
