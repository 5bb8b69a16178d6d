"""The `drtl` command."""
