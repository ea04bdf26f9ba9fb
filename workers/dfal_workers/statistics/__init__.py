"""The sums from which the driver tells how well a model fits."""
