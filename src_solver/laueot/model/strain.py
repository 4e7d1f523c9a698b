"""The five components of a deviatoric strain."""

import math

import numpy as np

# An orthonormal basis of the symmetric tensors without trace.
STRAIN_BASIS = np.array(
    [
        np.diag([1, -1, 0]) / math.sqrt(2),
        np.diag([-1, -1, 2]) / math.sqrt(6),
        *(np.abs(np.cross(np.eye(3), axis)) / math.sqrt(2) for axis in np.eye(3)),
    ]
)
