"""The likelihood of a match, and the normal equations that maximise it."""

import math

import numpy as np
import torch
from torch import Tensor

from laueot.model.rays import Array


def log_likelihood(squares: Array, noise_rad: Array | float) -> Array:
    """L = −|r̂ − r|² / 2σ², for squared residuals in rad². This is the von Mises-Fisher term
    r̂·r / σ² of the paper's equation 15, less a constant."""
    return squares * (-0.5 / noise_rad**2)


def match_density(squares: Array, noise_rad: Array | float) -> Array:
    """f = exp(L) / 2πσ², the density of a measured ray per steradian (equation 9, for small σ)."""
    log = log_likelihood(squares, noise_rad)
    return (torch.exp(log) if isinstance(log, Tensor) else np.exp(log)) / (math.tau * noise_rad**2)


def normal_equations(jacobian: Array, weight: Array | float, pull: Array) -> tuple[Array, Array]:
    """J W Jᵀ and J W r, whose quotient is the Gauss-Newton step that minimises Σ w r².

    Parameters
    ----------
    jacobian : (..., P, R) how far each of R residuals shrinks for a unit of each parameter.
    weight : (..., 1, R) the precision w of each residual.
    pull : (..., Q, R) w r, for each of Q sets of residuals.

    Returns
    -------
    (..., P, P) and (..., P, Q).
    """
    return (jacobian * weight) @ jacobian.mT, jacobian @ pull.mT
