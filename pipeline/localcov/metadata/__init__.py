"""What a result says of itself: its description, attribute names, flags and provenance."""
