"""What a release shows its users, as plain values that can be recorded and compared."""

import importlib
import inspect

import torch

PACKAGES = ["", ".acquisition", ".analysis", ".campaign", ".designs", ".modules", ".problems", ".sklearn", ".study"]
DOCUMENTED = [
    "hrk_torch.acquisition.base.Criterion",
    "hrk_torch.acquisition.base.in_order",
    "hrk_torch.acquisition.lookahead.Lookahead",
    "hrk_torch.analysis.calibration.Calibration",
    "hrk_torch.analysis.indices.Sensitivity",
    "hrk_torch.analysis.inference.posterior.Posterior",
    "hrk_torch.analysis.propagation.Propagation",
    "hrk_torch.analysis.sampling.Estimate",
    "hrk_torch.cli.main",
    "hrk_torch.models.base.KrigingModel",
    "hrk_torch.models.frozen.module.FrozenModel",
    "hrk_torch.models.noisy.StudentProcess",
    "hrk_torch.models.paths.SamplePaths",
    "hrk_torch.models.prediction.Prediction",
]
FLAG = r"(?<![\w-])--?[a-z][a-z-]*"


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


def is_method(member):
    return inspect.isroutine(member) and callable(member)  # a cached property is a routine too


def members(cls):
    """Each name without an underscore that this package gives a class, with its parameters if it is a method."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("hrk_torch")]
    names = {name for base in ours for name in [*vars(base), *getattr(base, "__dataclass_fields__", ())]}
    found = {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: parameters(member) if is_method(member) else None for name, member in found.items()}


READINGS = {
    "mean": lambda model, X: model.predict(X).mean,
    "sd": lambda model, X: model.predict(X).variance.sqrt(),
    "noise_sd": lambda model, X: model.predict(X).noise_variance.sqrt(),
    "interval": lambda model, X: torch.cat(model.predict(X).interval(0.9, observation_noise=True)),
    "median": lambda model, X: model.predict(X).median,
    "scale": lambda model, X: model.scale(X),
    "left_out": lambda model, X: model.leave_one_out().mean,
    "log_likelihood": lambda model, X: model.log_likelihood(),
}
