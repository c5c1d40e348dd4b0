"""`fit`: checked curves, a table of the model, descents from its basins, and a verdict."""
