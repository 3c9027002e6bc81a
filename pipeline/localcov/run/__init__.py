"""Clusters, regions, progress and resuming."""
