"""Losses, penalties, constraints, and the layout of the model that they act on."""
