"""Event times, and who is at risk at each."""
