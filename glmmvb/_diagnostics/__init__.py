"""The warnings and remarks on a finished fit."""
