"""A host: its handler for each operation, and its nodes in each phase of a job."""
