"""Rows that are still to be moved into the tables of operations and of masked fields."""
