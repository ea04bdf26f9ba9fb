"""A Cox model with one baseline hazard for all sites."""
