"""Losses, penalties and cones."""
