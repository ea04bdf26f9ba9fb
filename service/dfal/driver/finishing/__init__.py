"""Fits that the rounds cannot settle: stalls, separation and Newton's method."""
