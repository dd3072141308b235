"""Test functions in their natural units, noisy simulators, and the sublimation data."""

from hrk_torch.problems.deterministic import (
    Borehole,
    Cantilever,
    DettePepelyshev,
    GramacyLee,
    Oscillator,
    OTLCircuit,
    Piston,
    Xiong,
)
from hrk_torch.problems.noisy import SIR, Boukouvalas
from hrk_torch.problems.sublimation import load_sublimation

__all__ = [
    "SIR",
    "Borehole",
    "Boukouvalas",
    "Cantilever",
    "DettePepelyshev",
    "GramacyLee",
    "OTLCircuit",
    "Oscillator",
    "Piston",
    "Xiong",
    "load_sublimation",
]
