"""Each method's nodes: their state, what they send, and their step. No Ray, no clock."""
