"""The pooled fit of a power law to local increments, at one lag or at several."""
