"""Code that several methods share. It imports no method."""
