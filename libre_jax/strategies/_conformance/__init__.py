"""Checks of the strategies that users write."""
