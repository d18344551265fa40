"""What is computed from a fit to times: survival curves, and the check of proportional hazards."""
