"""The stages of a turn, and what each of them does to the cells."""
