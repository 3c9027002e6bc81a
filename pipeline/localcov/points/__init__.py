"""Estimators for scattered points."""
