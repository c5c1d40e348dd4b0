"""Arrays and geometry: the fixed-capacity containers that the engine is made of."""
