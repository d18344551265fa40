"""Bayesian model averaging under a spike-and-slab prior."""
