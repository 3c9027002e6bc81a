"""Many files as one raster: tiles side by side, and dates one after another."""
