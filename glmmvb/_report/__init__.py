"""From a fit to tables, predictions, plots and files."""
