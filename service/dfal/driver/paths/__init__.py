"""Regularization paths and cross-validation."""
