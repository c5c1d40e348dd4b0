"""What a run's trials amount to, for the result of every entry."""
