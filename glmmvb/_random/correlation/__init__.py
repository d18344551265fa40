"""Correlation among the levels of a factor, or among the errors of the rows."""
