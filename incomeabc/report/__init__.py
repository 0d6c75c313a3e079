"""Tables, plots and HTML, from stored runs only."""
