"""Estimated marginal means and average marginal effects."""
