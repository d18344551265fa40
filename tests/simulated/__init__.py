"""Simulated designs, which the tests share with the studies in examples/studies."""
