"""The compiled loops of `autocovariance`: arrays in, arrays out."""
