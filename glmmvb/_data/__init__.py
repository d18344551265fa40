"""Read and check the columns of a table."""
