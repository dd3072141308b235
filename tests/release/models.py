"""The models whose files were recorded, each with its runs, away from the unit cube."""

from functools import partial

import torch
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp

import hrk_torch as hrk
from tests.helpers import MODELS, data, design, near_pairs, rough_wave, tensor

STRETCH, OFFSET = tensor([40.0, 1e-2, 3.0]), tensor([100.0, -1.0, 0.5])


def placed(X):
    return X * STRETCH[: X.shape[-1]] + OFFSET[: X.shape[-1]]


def points(model):
    """Points inside the runs' range, and beyond it."""
    return placed(1.6 * design(8, model.train_inputs[0].shape[-1], seed=21) - 0.3)


def plain(name, **options):
    X, Y = data(name)
    return MODELS[name](placed(X), 300 * Y + 1000, **options)


def known():
    X, Y = data("hetgp")
    return hrk.HRK(placed(X), 300 * Y, (3 * 20 ** X[:, :1]).square())


def bent():
    X = design(40, 3)
    return hrk.HRK(placed(X), (1 + X[:, 2]) * (0.3 + X[:, 0]) / (0.3 + X[:, 0] + 0.5 + X[:, 1]))


def batch_of_two_outputs():
    X, Y = map(torch.stack, zip(data("hetgp"), data("hetgp", seed=1), strict=True))
    return hrk.HetGP(placed(X), torch.cat([Y, 1e-4 * Y.square()], -1), trend="linear")


def warped():
    outcomes = ChainedOutcomeTransform(log=Log(), standardize=Standardize(1))
    bounds = placed(tensor([[-0.5, -0.5], [1.5, 1.5]]))
    return plain("ordinary", input_transform=Warp(2, [0, 1], bounds=bounds), outcome_transform=outcomes)


BUILDERS = {name: partial(plain, name) for name in MODELS} | {
    "known": known,
    "bent": bent,
    "batch": batch_of_two_outputs,
    "warped": warped,
    "normalized": lambda: plain("hrk", input_transform=Normalize(2), kernel="matern52", lengthscale=[0.3, 0.5]),
    "rough": lambda: hrk.HRK(placed(near_pairs(20)), rough_wave(near_pairs(20))),
    "shp_linear": partial(plain, "shp", predictor="linear", isotropic=True),
}
