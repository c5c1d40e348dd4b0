"""How local searches put their rounds ahead of the cells, and which of them runs next."""
