"""The choices that a user can make about the method."""

from dataclasses import dataclass
from typing import Literal, get_args

from laueot.runtime.errors import InputError

Search = Literal["poles", "sobol"]
TransportName = Literal["outlier", "fixed", "partial", "unbalanced"]
MStepName = Literal["joint", "alternating"]

MAX_STARTS = 100_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to index. The defaults suit every experiment that we know of.

    Parameters
    ----------
    search
        "poles", or the paper's single-grain fits from "sobol" starts.
    starts
        The number of Sobol starts for each phase.
    transport
        The E-step: "outlier" learns the outlier terms from the data, "fixed" has the paper's
        values for them, and "partial" and "unbalanced" are the paper's two alternatives.
    transport_parameter
        In place of the transport's default: the capacity T_b as a share of the model spots
        ("fixed"), the share of model spots to match ("partial"), or κ = λ ("unbalanced").
    m_step
        A "joint" Gauss-Newton step, or the paper's "alternating" LauePosNewton and LaueRotMM.
    grain_count
        "auto" keeps the significant grains, "elbow" cuts the gain curve at its sharpest drop, and
        a number keeps that many.
    calibrate
        None changes the geometry, the stage and the cell only where the data demand it. True also
        refines every detector's position and tilts. False holds all as it is.
    strain
        None refines the grains' deviatoric strains where the data demand it. True always does, for
        each grain whose spots determine it, and False never.
    device
        Where torch works, such as "cpu" or "cuda".
    """

    search: Search = "poles"
    starts: int = 5000
    transport: TransportName = "outlier"
    transport_parameter: float | None = None
    m_step: MStepName = "joint"
    grain_count: Literal["auto", "elbow"] | int = "auto"
    calibrate: bool | None = None
    strain: bool | None = None
    seed: int = 0
    device: str = "cpu"

    def __post_init__(self) -> None:
        for key, kind in (("search", Search), ("transport", TransportName), ("m_step", MStepName)):
            if getattr(self, key) not in get_args(kind):
                raise InputError(
                    f"{key} must be one of {', '.join(get_args(kind))}, not {getattr(self, key)!r}"
                )
        if not 1 <= self.starts <= MAX_STARTS:
            raise InputError(f"starts must be from 1 to {MAX_STARTS:,}, not {self.starts}")
        if self.seed < 0:
            raise InputError(f"seed must be 0 or more, not {self.seed}")
        count = self.grain_count
        if count not in ("auto", "elbow") and not (isinstance(count, int) and count >= 0):
            raise InputError(f"grain_count must be auto, elbow or a whole number, not {count!r}")
        if self.transport_parameter is not None:
            if self.transport == "outlier":
                raise InputError("the outlier transport takes no transport_parameter")
            most = 1e6 if self.transport == "unbalanced" else 1
            if not 0 < self.transport_parameter <= most:
                raise InputError(f"transport_parameter must be above 0 and at most {most:g}")
        if self.strain and self.m_step == "alternating":
            raise InputError("strain needs the joint M-step")
