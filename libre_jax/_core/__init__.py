"""Padded containers, and array operations that compile well inside a loop."""
