"""Predictions with their standard errors and intervals."""
