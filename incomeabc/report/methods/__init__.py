"""The methods paragraph of a stored run, and the works that it cites."""
