"""Saved files: their format, its migrations, and the paths that old pickles name."""
