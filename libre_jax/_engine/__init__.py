"""The one engine: select cells, propose points, and absorb their values."""
