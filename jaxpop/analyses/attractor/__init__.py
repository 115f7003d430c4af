"""Which attractor an orbit reaches. `classifier` is the analysis, and `machine` has its stages."""
