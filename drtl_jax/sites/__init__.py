"""Two sites that fit together, and exchange only sums."""
