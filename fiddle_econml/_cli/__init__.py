"""The `fiddle-econml` command."""
