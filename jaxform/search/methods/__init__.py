"""One short file for each family of design-point methods."""
