"""Fit dgpsi's two-layer deep GP. It runs in an environment of its own: deep_gp.py DATA.npz ITERATIONS."""

import sys
import time

import numpy as np
from dgpsi import dgp, emulator


def fit(X, Y, iterations):
    model = dgp(X, Y)
    model.train(N=iterations, disable=True)
    return emulator(model.estimate())


if __name__ == "__main__":
    data = np.load(sys.argv[1])
    fit(data["X"][:10], data["Y"][:10], 4)  # compile first, so that compiling is not timed
    start = time.perf_counter()
    fitted = fit(data["X"], data["Y"], int(sys.argv[2]))
    seconds = time.perf_counter() - start
    mean, _ = fitted.predict(data["test"], method="mean_var")
    np.savez(sys.argv[1], seconds=seconds, mean=mean)
