"""The models whose files were recorded, each with its runs, away from the unit cube."""

from functools import partial

import torch
from botorch.models.transforms import ChainedOutcomeTransform, Log, Normalize, Standardize, Warp

import hrk_torch as hrk
from tests.helpers import MODELS, box, data, design, line, near_pairs, normal, rough_wave, surface, tensor

STRETCH, OFFSET = tensor([40.0, 1e-2, 3.0]), tensor([100.0, -1.0, 0.5])

SPACE = {
    "T": (900, 1500),
    "p": hrk.Real(0.5, 50, log=True),
    "fins": hrk.Integer(2, 9),
    "fuel": hrk.Categorical(["CH4", "C3H8", "H2"]),
}

LEVELS = {"a": (100, 140), "b": (-1, -0.99), "mesh": hrk.Fidelity(["coarse", "fine"])}


def placed(X):
    return X * STRETCH[: X.shape[-1]] + OFFSET[: X.shape[-1]]


def points(model):
    """Points inside the runs' range, and beyond it."""
    if model.input_names == list(SPACE):
        return hrk.designs.latin_hypercube(8, SPACE | {"T": (850, 1600)}, 21)
    if model.input_names == list(LEVELS):
        return torch.cat([placed(1.2 * design(8, 2, seed=21) - 0.1), (torch.arange(8.0) % 2)[:, None]], -1)
    if model.train_inputs[0].shape[-1] > len(STRETCH):
        return embedded(design(8, 3, seed=21))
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


def ignition():
    X = hrk.designs.latin_hypercube(36, SPACE, 0)
    T, p, fins, fuel = X.T
    delay = 1e-9 * ((20e3 - 2e3 * fuel.square()) / T).exp() * p**-0.7 * (1 + 0.3 * fins.sin())
    return hrk.Emulator(X, {"delay": delay.numpy(), "heat": (T * (1 + fuel) - 40 * p).numpy()}, space=SPACE)


def emulator(name, **options):
    X, Y = data(name)
    return hrk.Emulator(placed(X), 300 * Y + 1000, **options)


def one_input(has_variances):
    X = line(20).repeat(6, 1)
    sd = 0.02 * 20**X
    return hrk.Emulator(placed(X), (6 * X).sin() + sd * normal(120, 1), sd.square() if has_variances else None)


def ridge():
    X = design(40, 3)
    return hrk.Emulator(placed(X), -(3 * X.sum(-1)).sin().exp() + 0.3 * (7 * X).sin().sum(-1))


def curves():
    X, times = design(24), line(18)[:, 0]
    return hrk.Emulator(placed(X), (-(1 + 3 * X[:, :1]) * times).exp() * (2 + (4 * times + X[:, 1:]).sin()))


def batch_of_emulators():
    X = torch.stack([design(20, seed=seed) for seed in range(2)])
    return hrk.Emulator(placed(X), (3 * surface(X)).exp())


def found_noise():
    X = design(40)
    return hrk.HRK(placed(X), torch.cat([surface(X), surface(X) + 0.1 * normal(40, 1)], -1))


def with_neighbors():
    X = design(60)
    return hrk.HRK(placed(X), 300 * surface(X), neighbors=20)


# Those that release 0.2.0 added.
BUILDERS |= {
    "found_noise": found_noise,
    "neighbors": with_neighbors,
    "emulator": partial(emulator, "hrk"),
    "emulator_noisy": partial(emulator, "hetgp", noisy=True),
    "emulator_normalized": partial(emulator, "hrk", input_transform=Normalize(2, bounds=placed(box(2)))),
    "emulator_space": ignition,
    "emulator_varying": partial(one_input, False),
    "emulator_known": partial(one_input, True),
    "emulator_ridge": ridge,
    "emulator_curves": curves,
    "emulator_batch": batch_of_emulators,
}


def with_gradients(model):
    X = design(10).requires_grad_()
    Y = 300 * (3 * X[:, :1]).sin() * (1 + X[:, 1:])
    (gradients,) = torch.autograd.grad(Y.sum(), X)
    return model(placed(X.detach()), Y.detach(), gradients=gradients / STRETCH[:2])


def fidelities():
    X = torch.cat([design(24), design(24)[:9]])
    is_fine = (torch.arange(33) >= 24).double()[:, None]
    Y = (3 * X.sum(-1, keepdim=True)).sin() * (0.8 + 0.2 * is_fine) + (1 - is_fine) * X[:, :1]
    return hrk.Emulator(torch.cat([placed(X), is_fine], -1), 300 * Y, space=LEVELS)


def gaps():
    X = design(24)
    Y = torch.cat([surface(X), (2 * X.sum(-1, keepdim=True)).exp()], -1)
    Y[::5, 1] = torch.nan
    Y[3, 0] = -9999
    return hrk.Emulator(placed(X), Y)


def embedding():
    X = design(40, 3)
    return hrk.Emulator(embedded(X), surface(X))


def embedded(X):
    return (X @ normal(3, 320)).tanh()


# Those that release 0.3.0 added.
BUILDERS |= {
    "gradients": partial(with_gradients, hrk.HRK),
    "emulator_gradients": partial(with_gradients, hrk.Emulator),
    "emulator_fidelities": fidelities,
    "emulator_gaps": gaps,
    "emulator_embedding": embedding,
}
