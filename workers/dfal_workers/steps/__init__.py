"""A node's own cost, and the steps that methods take on it."""
