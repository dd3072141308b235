"""The sublimation enthalpies of 1,068 molecules."""

import csv
from importlib.resources import files

import torch
from torch import Tensor


def load_sublimation() -> tuple[Tensor, Tensor]:
    """Return `1068 x 5` principal components of RDKit descriptors, and `1068 x 1` enthalpies in kJ/mol.

    The enthalpies are from Gharagheizi et al. (2013), Fluid Phase Equilibria 354, through Caleb Bell's
    `chemicals` package, whose MIT licence lies beside the data. They are an open stand-in for the HRK paper's
    set. The components keep 39% of the descriptors' variance, so the response is noisy in them.
    """
    columns = [*(f"pc{i}" for i in range(1, 6)), "hsub_kj_mol"]
    with files("hrk_torch.problems").joinpath("sublimation.csv").open(encoding="utf-8") as file:
        table = torch.tensor(
            [[float(row[name]) for name in columns] for row in csv.DictReader(file)], dtype=torch.float64
        )
    return table[:, :-1], table[:, -1:]
