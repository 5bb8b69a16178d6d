"""Data files as people save them in; frames out."""
