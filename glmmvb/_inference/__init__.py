"""Inference after selection."""
