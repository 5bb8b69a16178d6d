"""Quantities that follow from a fit. Each is an estimand, which `quantity.estimate` gives a value and an error."""
