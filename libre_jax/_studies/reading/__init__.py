"""From an experiment file to its tasks."""
