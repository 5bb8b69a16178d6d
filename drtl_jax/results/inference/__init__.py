"""What follows from an estimate and its covariance."""
