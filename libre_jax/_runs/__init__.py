"""One data frame of runs, from a study, a sweep or a paper, and the statistics on it."""
