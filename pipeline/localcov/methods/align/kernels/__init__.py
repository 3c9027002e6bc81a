"""The compiled loops of `align`."""
