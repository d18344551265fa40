"""Parse a formula, evaluate its variables, and code its terms as columns."""
