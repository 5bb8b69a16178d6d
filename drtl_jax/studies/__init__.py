"""The paper's studies and their data."""
