"""The random effects: their grouping structure, covariances and posterior precision."""
