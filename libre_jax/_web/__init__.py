"""The pages of `libre-jax serve`."""
