"""A result as one file for other tools."""
