"""Models of several completed tables: the user's own, or those of ``missing="impute"``."""
