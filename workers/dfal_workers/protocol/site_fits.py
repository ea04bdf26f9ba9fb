"""Each site's own fit."""
