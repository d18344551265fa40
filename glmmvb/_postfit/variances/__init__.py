"""Intraclass correlations, R² and profile-likelihood intervals of the variances."""
