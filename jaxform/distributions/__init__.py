"""Marginal distributions, each defined by its map from the standard normal."""
