"""Many problems at once: from the call, through stages and threads, to lanes of `vmap`."""
