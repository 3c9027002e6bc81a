"""The error of measurement, from ground where the true value is 0."""
