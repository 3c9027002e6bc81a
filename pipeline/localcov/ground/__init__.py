"""Where things are and what they measure: grids, coordinates, units, and placing on a grid."""
