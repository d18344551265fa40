"""A q(b) that is free-form in one grouping factor and normal in the others."""
