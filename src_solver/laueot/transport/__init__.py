"""The E-step: entropic optimal transport between spots and model spots, on a sparse graph."""
