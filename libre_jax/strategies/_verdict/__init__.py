"""The check of a descent's end by fresh trials. It believes nothing that the descent has said."""
