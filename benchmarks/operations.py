"""Counts of what decides a fit's speed on a GPU. They are the same on every device."""

from unittest import mock

import torch
from botorch.test_functions import Hartmann
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.common import benchmark, header, row
from hrk_torch import HRK

# The operators whose result the host must wait for.
WAITS = {
    *("item", "is_nonzero", "_local_scalar_dense", "nonzero", "equal", "allclose", "masked_select"),
    *("unique_dim", "_unique2", "unique_consecutive"),
    *("_linalg_check_errors", "linalg_eigh", "_linalg_eigh", "linalg_svd", "_linalg_svd"),
}


class Counter(TorchDispatchMode):
    calls = 0
    waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        indices = args[1] if name.startswith("index") and isinstance(args[1], list) else []
        is_masked = any(index is not None and index.dtype == torch.bool for index in indices)
        self.calls += not function.is_view
        self.waits += name in WAITS or is_masked
        return function(*args, **(kwargs or {}))

    def waiting(self, method):
        """Count a method of tensors that copies to the host, and is no operator."""

        def counted(*args, **kwargs):
            self.waits += 1
            return method(*args, **kwargs)

        return counted


def count_batched_fit(members):
    X = torch.rand(members, 50, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    Y = Hartmann()(X)[..., None]
    counter = Counter()
    copies = {name: counter.waiting(getattr(torch.Tensor, name)) for name in ("tolist", "numpy")}
    with mock.patch.multiple(torch.Tensor, **copies), counter:
        HRK(X, Y).fit()
    return counter


@benchmark
def operations(settings):
    """Operator calls, and waits for the host, in a batch of fits of 50 runs of Hartmann's function."""
    header("fits", "calls", "waits")
    for members in settings.pick((1, 16, 128, 512), (2,)):
        counter = count_batched_fit(members)
        row(members, counter.calls, counter.waits)
