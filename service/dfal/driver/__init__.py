"""The outer loop, the stopping rule and the certificate."""
