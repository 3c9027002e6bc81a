"""Compiled code of `localcov.scales`."""
