"""Runs the compiled core on checked data, and turns its status codes into errors."""
