"""Problems in which each node owns its variables."""
