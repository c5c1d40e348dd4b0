"""The unit of work in a study, and the problems, algorithms and peers that it can name."""
