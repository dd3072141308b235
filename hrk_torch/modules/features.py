"""A kernel on the output of a network, and the features that it remembers of a frozen one."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from hrk_torch.core.numerics.geometry import is_differentiated
from hrk_torch.inputs.arrays.rows import RowForm

WHOLE = ""  # the name of the memory of a network that is frozen throughout
ROWS_AT_ONCE = 256  # that go through a frozen network
MOST_REMEMBERED = 2**25  # features, of all the rows together


def _float_tensors(network: nn.Module) -> list[Tensor]:
    return [tensor for tensor in chain(network.parameters(), network.buffers()) if tensor.is_floating_point()]


def is_frozen(network: nn.Module) -> bool:
    """Say whether none of a network's parameters requires a gradient."""
    return not any(parameter.requires_grad for parameter in network.parameters())


def trains_first_layer(kernel: "FeatureKernel") -> bool:
    """Say whether a kernel's network learns from its inputs on, and so expects no numbers in particular."""
    return next((parameter.requires_grad for parameter in kernel.feature_extractor.parameters()), False)


@contextmanager
def _in_eval_mode(network: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _fingerprints(rows: Tensor) -> Tensor:
    """Return a 64-bit hash of each row's bits. Integer sums wrap round, and do not depend on their order."""
    bits = rows.double().contiguous().view(torch.int64)
    bits = bits + torch.arange(1, rows.shape[-1] + 1, device=rows.device) * 0x1E3779B97F4A7C15
    for multiplier in (0x3F58476D1CE4E5B9, 0x14D049BB133111EB):
        bits = (bits ^ (bits >> 31)) * multiplier
    return (bits ^ (bits >> 29)).sum(-1)


class _Memory:
    """The features of the rows that a network has seen since its weights last changed. Copies of a kernel share it."""

    def __init__(self) -> None:
        self._known: tuple[Tensor, Tensor, Tensor] | None = None  # the weights' sums, sorted fingerprints, features

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    @torch.inference_mode(False)
    @torch.no_grad()
    def recall(self, rows: Tensor, weights: list[Tensor], run: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the features of `n x d` rows, running the network on those that are new."""
        zero = rows.new_zeros((), dtype=torch.float64)
        sums = torch.stack([zero, *(tensor.sum().to(zero) for tensor in weights)])
        wanted = torch.cat([_fingerprints(part) for part in rows.split(ROWS_AT_ONCE)])
        keys = wanted[:0]
        features = []
        if self._known is not None and self._is_current(sums):
            keys = self._known[1]
            features = [self._known[2]]

        new = (~torch.isin(wanted, keys)).nonzero()[:, 0]
        if len(new):
            new_keys, key_of_row = wanted[new].unique(return_inverse=True)
            distinct = torch.empty_like(new_keys).scatter_(0, key_of_row, new)
            features += [run(rows[part]) for part in distinct.split(ROWS_AT_ONCE)]
            keys, order = torch.cat([keys, new_keys]).sort()
            features = [torch.cat(features)[order]]
            if features[0].numel() <= MOST_REMEMBERED:
                self._known = sums, keys, features[0]
        return features[0][torch.searchsorted(keys, wanted)]

    def _is_current(self, sums: Tensor) -> bool:
        assert self._known is not None
        before = self._known[0]
        return before.device == sums.device and before.dtype == sums.dtype and torch.equal(before, sums)


class _NotRows(Exception):
    """A part of a network has given something other than one tensor with an entry for each row."""


class _Remembered(nn.Module):
    """Stands in for a frozen part of a network, and runs it once for each distinct row that it is given."""

    def __init__(self, part: nn.Module, memory: _Memory, rows: int) -> None:
        super().__init__()
        self.part = part
        self.memory = memory
        self.rows = rows

    def __getattr__(self, name: str) -> Any:
        part = self._modules["part"]
        return part if name == "part" else getattr(part, name)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        x = args[0] if len(args) == 1 and not kwargs else None
        if not isinstance(x, Tensor) or x.dim() < 2 or len(x) != self.rows or is_differentiated(x):
            return self.part(*args, **kwargs)

        def run(rows: Tensor) -> Tensor:
            if not isinstance(result := self.part(rows.view(-1, *x.shape[1:])), Tensor) or len(result) != len(rows):
                raise _NotRows
            return result

        try:
            return self.memory.recall(x.flatten(1), _float_tensors(self.part), run)
        except _NotRows:
            return self.part(x)


def _frozen_parts(network: nn.Module, prefix: str = "") -> Iterator[str]:
    """Yield the name of each largest part that has parameters, all of them frozen."""
    for name, part in network.named_children():
        if not is_frozen(part):
            yield from _frozen_parts(part, f"{prefix}{name}.")
        elif any(True for _ in part.parameters()):
            yield prefix + name


class FeatureKernel(Kernel):
    """`base_kernel(feature_extractor(x), feature_extractor(x'))`: a kernel on the output of a network.

    A network with no parameter that requires a gradient is frozen. It is run once for each distinct row, in eval mode
    and in its own dtype, and is left as it was. So is a frozen backbone, whose head is then trained in the same dtype.
    Inside a `RationalKernel`, the anchors stay in the input space and so follow a network as it trains.

    Args:
        feature_extractor: A module from rows to `rows x k` features. Our models give it rows in the form of their
            `train_X`: vectors, images, or integer tokens.
        base_kernel: A GPyTorch kernel on the k features, with a unit diagonal.
    """

    def __init__(self, feature_extractor: nn.Module, base_kernel: Kernel) -> None:
        super().__init__()
        self.feature_extractor = feature_extractor
        self.base_kernel = base_kernel
        self.row_form = RowForm()
        self._memories: dict[str, _Memory] = defaultdict(_Memory)

    def features(self, X: Tensor) -> Tensor:
        """Return the `batch x n x k` features of `batch x n x d` points."""
        network = self.feature_extractor
        rows = X.reshape(-1, X.shape[-1])
        if not is_frozen(network):
            with self._remembering(_frozen_parts(network), len(rows)):
                features = self._run(rows)
        elif is_differentiated(rows) or not len(rows):
            features = self._run_frozen(rows)
        else:
            features = self._memories[WHOLE].recall(rows, _float_tensors(network), self._run_frozen)
        return features.reshape(*X.shape[:-1], features.shape[-1])

    @contextmanager
    def _remembering(self, names: Iterable[str], rows: int) -> Iterator[None]:
        network = self.feature_extractor
        with ExitStack() as stack:
            for name in list(names):
                part = network.get_submodule(name)
                stack.enter_context(_in_eval_mode(part))
                stack.callback(network.set_submodule, name, part)
                network.set_submodule(name, _Remembered(part, self._memories[name], rows))
            yield

    def _run(self, rows: Tensor) -> Tensor:
        own = [*_float_tensors(self.feature_extractor), rows][0]
        features = self.feature_extractor(self.row_form.restored(rows, own.dtype).to(own.device))
        if not isinstance(features, Tensor) or len(features) != len(rows):
            raise TypeError(
                "feature_extractor must return one tensor, with a row of features for each input. Wrap it in a module "
                "that picks that tensor from its output."
            )
        return (features[:, None] if features.dim() == 1 else features.flatten(1)).to(rows)

    def _run_frozen(self, rows: Tensor) -> Tensor:
        backbones = self._memories.keys() - {WHOLE}  # which were run while a head was trained
        with _in_eval_mode(self.feature_extractor), self._remembering(backbones, len(rows)):
            return self._run(rows)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        first = self.features(x1)
        return self.base_kernel(first, first if x2 is x1 else self.features(x2), diag=diag, **params)

    @contextmanager
    def _sparing_frozen_network(self, even_in_part: bool = False) -> Iterator[None]:
        network = self.feature_extractor
        is_spared = is_frozen(network) or (even_in_part and any(_frozen_parts(network)))
        self.feature_extractor = nn.Identity() if is_spared else network
        try:
            yield
        finally:
            self.feature_extractor = network

    def train(self, mode: bool = True) -> Self:
        """Switch the mode of all but a frozen network."""
        with self._sparing_frozen_network():
            super().train(mode)
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._sparing_frozen_network(even_in_part=True):
            super()._apply(fn, recurse)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Give the network the precision in which it was stored, so that it predicts as it did."""
        stored = [value for key, value in state_dict.items() if key.startswith(prefix + "feature_extractor.")]
        if dtypes := [value.dtype for value in stored if value.is_floating_point()]:
            self.feature_extractor.to(dtypes[0])
        self._memories.pop(WHOLE, None)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
