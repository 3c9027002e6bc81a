"""The compiled loops of `spectral`: arrays in, arrays out."""
