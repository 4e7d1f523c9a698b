"""The E-steps: entropic optimal transport between spots and model spots, on a sparse graph.
They see costs and masses, and no crystal."""
