"""The kinds of outcome. Each is a subclass of `outcome.Outcome`, and is listed in `stages/reading.py`."""
