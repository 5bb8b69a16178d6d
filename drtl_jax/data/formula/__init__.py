"""One way, from text to functions: parsing, then an encoding, then its factors in X lifted to JAX."""
