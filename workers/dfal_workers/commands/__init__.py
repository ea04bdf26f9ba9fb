"""The commands that a site's owner uses, and what all commands share."""
