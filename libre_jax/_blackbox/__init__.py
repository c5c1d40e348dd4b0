"""Drivers for objectives that are evaluated outside JAX."""
