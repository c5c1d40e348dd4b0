"""The machine: its limits, and compiled code on its disk."""
