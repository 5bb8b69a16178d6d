"""Checks of overlap and of the two working models."""
