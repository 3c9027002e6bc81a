"""The compiled loops of `variance`: arrays in, arrays out."""
