"""Estimators for series."""
