"""Other regressions on the rows of an analysis."""
