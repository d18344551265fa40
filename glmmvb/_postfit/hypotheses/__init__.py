"""Wald tests and likelihood-ratio tests."""
