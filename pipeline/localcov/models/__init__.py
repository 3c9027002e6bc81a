"""The mathematics: stencils, power law, Matérn and smoothing weights."""
