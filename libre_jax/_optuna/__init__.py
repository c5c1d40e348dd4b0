"""From an Optuna study to a run, and back."""
