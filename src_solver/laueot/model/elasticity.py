"""Hooke's law for the deviatoric strains that Laue spots show."""

from collections.abc import Sequence

import numpy as np

from laueot.runtime.errors import InputError

VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])  # the number of each pair of indices


def stiffness_GPa(constants_GPa: Sequence[float]) -> np.ndarray:
    """(3, 3, 3, 3) in the crystal frame, from C11, C12 and C44 of a cubic crystal; from C11, C12,
    C13, C33 and C44 of a hexagonal one; or from the 21 of Voigt's upper triangle, row by row."""
    voigt = np.zeros((6, 6))
    if len(constants_GPa) == 3:
        c11, c12, c44 = constants_GPa
        voigt[:3, :3] = c12
        np.fill_diagonal(voigt, [c11, c11, c11, c44, c44, c44])
    elif len(constants_GPa) == 5:
        c11, c12, c13, c33, c44 = constants_GPa
        voigt[0, 1], voigt[:2, 2] = c12, c13
        np.fill_diagonal(voigt, [c11, c11, c33, c44, c44, (c11 - c12) / 2])
    elif len(constants_GPa) == 21:
        voigt[np.triu_indices(6)] = constants_GPa
    else:
        raise InputError(f"elastic_GPa is 3, 5 or 21 numbers, not {len(constants_GPa)}")
    voigt = np.triu(voigt) + np.triu(voigt, 1).T
    if np.linalg.eigvalsh(voigt).min() <= 0:
        raise InputError("elastic_GPa are those of no stable crystal: check their order")
    return voigt[VOIGT[:, :, None, None], VOIGT]


def check_constants(constants_GPa: Sequence[float], symmetry: np.ndarray) -> None:
    """Against the rotations (S, 3, 3) of a crystal."""
    stiffness = stiffness_GPa(constants_GPa)
    if stiffness.max() > 2000:  # above diamond's
        raise InputError(f"elastic_GPa reach {stiffness.max():g}: they are not in GPa")
    turned = np.einsum("sai,sbj,sck,sdl,ijkl->sabcd", *[symmetry] * 4, stiffness, optimize=True)
    is_cubic = len(symmetry) >= 12 and np.allclose(np.abs(symmetry), np.abs(symmetry).round())
    lacks_symmetry = np.abs(turned - stiffness).max() > 0.01 * stiffness.max()
    if lacks_symmetry or (len(constants_GPa) == 3 and not is_cubic):
        raise InputError("elastic_GPa do not have the crystal's symmetry")


def deviatoric_stress_MPa(constants_GPa: Sequence[float], strain: np.ndarray) -> np.ndarray:
    """σ′ = C ε less its mean, for strains (N, 3, 3) in the crystal frame. A change of volume, which
    no spot shows, would add to it unless the crystal is cubic."""
    stress_MPa = 1000 * np.einsum("abcd,ncd->nab", stiffness_GPa(constants_GPa), strain)
    return stress_MPa - np.eye(3) * stress_MPa.trace(0, 1, 2)[:, None, None] / 3


def youngs_modulus_GPa(constants_GPa: Sequence[float], axis: np.ndarray) -> np.ndarray:
    """(N,) 1 / (l l : S : l l) along unit vectors l (N, 3) of the crystal frame. S is C inverted
    on the symmetric tensors."""
    compliance = np.linalg.pinv(stiffness_GPa(constants_GPa).reshape(9, 9), rtol=1e-9)
    stress = (axis[:, :, None] * axis[:, None]).reshape(-1, 9)
    return 1 / np.einsum("na,ab,nb->n", stress, compliance, stress)


def von_mises(stress: np.ndarray) -> np.ndarray:
    """(N,) √(3/2 σ′:σ′), of deviatoric stresses (N, 3, 3)."""
    return np.sqrt(1.5 * np.square(stress).sum((1, 2)))


def equivalent_strain(strain: np.ndarray) -> np.ndarray:
    """(N,) √(2/3 ε:ε), of deviatoric strains (N, 3, 3)."""
    return np.sqrt(np.square(strain).sum((1, 2)) / 1.5)
