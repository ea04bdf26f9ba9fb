"""What the driver asks of every host. A task takes the host and gives something to add up.

Whatever these functions return leaves the node; `docs/privacy.md` lists it.
"""
