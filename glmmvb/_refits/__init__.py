"""Further runs of the loop around a finished fit: the average over models, and profiles."""
