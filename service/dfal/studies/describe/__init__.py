"""A paper's first table."""
