"""From a spec to running hosts and a problem."""
