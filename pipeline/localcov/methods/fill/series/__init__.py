"""Fill a series: predict each date from the others, and krige what that leaves.

1. `dates` says which layers a block reads, and when each was taken.
2. `model` learns from a sample of the whole raster how the dates go together.
3. `covariance` predicts every pixel of every date from the other dates.
4. `filler` adds the kriged residual of the date's own known pixels, and gives errors and draws.
"""
