"""What a release shows its users, as plain values that can be recorded and compared."""

import importlib
import inspect

import torch

PACKAGES = ["", ".acquisition", ".analysis", ".campaign", ".designs", ".modules", ".problems"]
DOCUMENTED = [
    "hrk_torch.acquisition.base.Criterion",
    "hrk_torch.acquisition.base.in_order",
    "hrk_torch.acquisition.lookahead.Lookahead",
    "hrk_torch.analysis.calibration.Calibration",
    "hrk_torch.cli.main",
    "hrk_torch.models.base.KrigingModel",
    "hrk_torch.models.noisy.StudentProcess",
    "hrk_torch.models.prediction.Prediction",
]


def exported():
    packages = (importlib.import_module(f"hrk_torch{name}") for name in PACKAGES)
    return [f"{package.__name__}.{name}" for package in packages for name in package.__all__] + DOCUMENTED


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """Each public parameter's name, kind and default. A default that is no plain value is only noted."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, bool | int | float | str | tuple | None) else "given"

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in found if not p.name.startswith("_")]


def own_members(cls):
    """The public attributes that this package, and not a dependency, gives a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("hrk_torch")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def predictions(model, X):
    prediction, left_out = model.predict(X), model.leave_one_out()
    values = {
        "mean": prediction.mean,
        "sd": prediction.variance.sqrt(),
        "noise_sd": prediction.noise_variance.sqrt(),
        "interval": torch.cat(prediction.interval(0.9, observation_noise=True)),
        "scale": model.scale(X),
        "left_out": left_out.mean,
        "log_likelihood": model.log_likelihood(),
    }
    return {name: value.tolist() for name, value in values.items()}
