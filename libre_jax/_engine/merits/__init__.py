"""The numbers by which trials and cells compete."""
