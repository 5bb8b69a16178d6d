"""A formula's text to terms, and a term's code to its values."""
