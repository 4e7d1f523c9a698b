"""A raster scan: one sample under one set-up, whose grains are each on one frame only."""
