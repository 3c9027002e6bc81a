"""The compiled loops of `krige`: arrays in, arrays out."""
