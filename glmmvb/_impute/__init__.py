"""Draw the missing values of covariates: for the fitted rows, and for new ones."""
