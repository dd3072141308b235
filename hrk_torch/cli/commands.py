"""Where each command lives. Only the one that is run is imported."""

import argparse
from importlib import import_module

from botorch.exceptions import BotorchError, BotorchWarning, ModelFittingError

REFUSALS = ValueError, OSError, RuntimeError, ImportError, ModelFittingError, BotorchError
ADVICE = BotorchWarning

_MODULES = {
    "fit": "modelling",
    "predict": "modelling",
    "export": "modelling",
    "suggest": "suggesting",
    "report": "analysing",
    "infer": "analysing",
    "run": "run",
    "demo": "run",
}


def execute(args: argparse.Namespace) -> None:
    """Run the command that the arguments name."""
    module = import_module(f"hrk_torch.cli.{_MODULES[args.command]}")
    getattr(module, f"{args.command}_command")(args)
