"""Where hosts run: in this process or on Ray."""
