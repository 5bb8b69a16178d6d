"""Composes the stages of a fit, and turns status codes into errors."""
