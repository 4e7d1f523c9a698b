"""The joint fit of all grains: annealed Sinkhorn-EM, in torch."""
