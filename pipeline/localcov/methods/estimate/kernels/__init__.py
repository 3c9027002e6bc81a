"""The compiled loops of `estimate`: arrays in, arrays out."""
