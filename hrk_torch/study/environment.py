"""The environment of a study's programs. Dask holds its workers to one thread each, which a solver must not inherit."""

import os
import sys

import psutil

# What Dask gives the variables that are not set, in its workers and in a process that starts some.
DASK_DEFAULTS = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "65536",
    "PYTHONHASHSEED": "6640",
}


def _set_by_dask() -> list[str]:
    if "distributed.nanny" not in sys.modules:
        return []
    return [name for name, value in DASK_DEFAULTS.items() if os.environ.get(name) == value]


def users_settings() -> dict[str, str]:
    """Return those of the variables that the user has set, in the process that runs the study."""
    at_start = psutil.Process().environ()
    doubted = _set_by_dask()
    values = {name: (at_start if name in doubted else os.environ).get(name) for name in DASK_DEFAULTS}
    return {name: value for name, value in values.items() if value is not None}


def program_environment(settings: dict[str, str]) -> dict[str, str]:
    """Return this process's environment, with the user's settings in the place of Dask's."""
    doubted = _set_by_dask()
    own = {name: value for name, value in os.environ.items() if name not in doubted}
    return own | {name: settings[name] for name in doubted if name in settings}
