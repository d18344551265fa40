"""The cluster bootstrap and the parametric bootstrap of the whole selection."""
