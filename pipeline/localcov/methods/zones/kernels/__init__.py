"""The compiled loops of `zones`: arrays in, arrays out."""
