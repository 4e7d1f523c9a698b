"""The grains' shapes, as cells of the sample."""
