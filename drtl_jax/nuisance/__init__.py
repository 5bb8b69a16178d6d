"""Density ratios and covariate models, a file each."""
