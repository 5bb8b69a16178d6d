"""Keeping a result: its numbers as JSON, or all of it as a pickle."""
