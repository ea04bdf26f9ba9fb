"""Reading a table to describe it: there is no target, and a missing value is no fault."""
