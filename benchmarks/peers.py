"""Other libraries' noise-free models, each at its recommended settings. A fit returns a function for the mean."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pylibkriging
import torch
from smt.surrogate_models import KRG

from benchmarks.common import single_task_gp
from hrk_torch import HRK


def hrk(X, Y, device="cpu"):
    model = HRK(X.to(device), Y.to(device)).fit()
    model.predict(X[:1])  # the peers end their fits ready to predict
    return lambda points: model.predict(points).mean.cpu()


def botorch(X, Y):
    model = single_task_gp(X, Y)
    return lambda points: model.posterior(points).mean


def libkriging(X, Y):
    model = pylibkriging.Kriging(Y[:, 0].numpy(), X.numpy(), "gauss")
    return lambda points: model.predict(points.numpy(), False, False, False)[0]


def smt(X, Y):
    model = KRG(print_global=False)
    model.set_training_values(X.numpy(), Y.numpy())
    model.train()
    return lambda points: model.predict_values(points.numpy())


def deep_gp(settings, X, Y, test):
    """Return the seconds of dgpsi's fit, at its default 500 iterations, and its mean at `test`."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), str(settings.threads))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.npz"
        np.savez(path, X=X.numpy(), Y=((Y - Y.mean()) / Y.std()).numpy(), test=test.numpy())
        command = [settings.deep_gp, Path(__file__).with_name("deep_gp.py"), path, str(settings.pick(500, 5))]
        subprocess.run(command, check=True, env=os.environ | threads, stdout=subprocess.DEVNULL)
        result = {name: torch.tensor(value) for name, value in np.load(path).items()}
    return float(result["seconds"]), Y.mean() + Y.std() * result["mean"]
