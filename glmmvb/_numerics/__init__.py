"""Numerical routines that know nothing of mixed models."""
