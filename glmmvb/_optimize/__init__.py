"""The coordinate-ascent loop, its step control, its starting values and its restarts."""
