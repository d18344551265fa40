"""All that is computed from a finished fit, each computation beside its result class."""
