"""Likelihoods of a Matérn in one window, and the search for their maximum."""
