"""The test of proportional hazards."""
