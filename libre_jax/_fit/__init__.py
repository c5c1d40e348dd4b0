"""`fit`: many curves at once, as a front over `sweep`."""
