"""The public functions that accept files and tables, and hand plain arrays down."""
