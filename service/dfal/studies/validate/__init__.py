"""A stored model's scores and calibration on other rows."""
