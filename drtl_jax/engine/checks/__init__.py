"""What can go wrong in a fit, and the words for it."""
