"""Which terms are in the model, and on what evidence."""
