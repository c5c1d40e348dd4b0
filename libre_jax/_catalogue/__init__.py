"""Published DIRECT-type algorithms. They use only public names, so each is an example to copy."""
