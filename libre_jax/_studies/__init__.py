"""Experiments: described once, run anywhere, and reported."""
