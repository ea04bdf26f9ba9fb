"""Conditions, derived columns and formulas in the syntax of R: from text to data, never to code."""
