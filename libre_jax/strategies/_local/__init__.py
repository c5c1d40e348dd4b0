"""Local searches, and the rules by which they start and end."""
