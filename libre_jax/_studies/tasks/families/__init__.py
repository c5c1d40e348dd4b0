"""Problems that JAX can't trace: outside suites, and those of users."""
