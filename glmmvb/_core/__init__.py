"""The numerics: NumPy and SciPy only."""
