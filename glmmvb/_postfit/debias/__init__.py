"""Inference after selection, by double selection."""
