"""A Cox model's baseline hazard at stated times."""
