"""Saved files: their format, its migrations, and all else that opens those of earlier releases."""
