"""Summaries, plots, exported tables and the report."""
