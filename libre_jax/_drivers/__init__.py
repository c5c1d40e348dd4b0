"""The loops that feed the engine its values."""
