"""The compiled loops of `fill`: arrays in, arrays out."""
