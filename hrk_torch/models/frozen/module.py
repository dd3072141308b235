"""A `Predictor` as a plain torch module."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from hrk_torch.core.numerics.batches import CHUNK, LEAST_ROWS
from hrk_torch.core.numerics.geometry import is_differentiated
from hrk_torch.core.posterior.marginals import NormalMixture
from hrk_torch.inputs.arrays.checks import check_level
from hrk_torch.models.frozen.predictor import Evaluated, Predictor


def _mapped(function: Callable[[Tensor], Any], record: Any) -> Any:
    """Apply a function to every tensor within nested tuples, indices too."""
    if isinstance(record, Tensor):
        return function(record)
    if not isinstance(record, tuple):
        return record
    parts = [_mapped(function, part) for part in record]
    return type(record)(*parts) if hasattr(record, "_fields") else tuple(parts)


def _at_all_points(chunks: tuple[Evaluated, ...]) -> Evaluated:
    weights, means, variances = zip(*(one.mixture for one in chunks), strict=True)
    mixture = NormalMixture(weights[0], torch.cat(means, -1), torch.cat(variances, -1))
    return Evaluated(mixture, torch.cat([one.relative for one in chunks], -1))


class FrozenModel(nn.Module):
    """A fitted model's prediction. Points are `... x d` tensors in the user's units, with a category as its index.

    It has no branch on their values, so it does not check them, nor warn when they are far from the runs. Its
    arithmetic is float64, whatever the type of the points.
    """

    def __init__(self, predictor: Predictor) -> None:
        super().__init__()
        self._inputs = predictor.input_count
        self._predictor: Predictor = _mapped(self._register, predictor)

    def _register(self, tensor: Tensor) -> Tensor:
        tensor = tensor.clone()
        self.register_buffer(f"array_{len(self._buffers)}", tensor)
        return tensor

    def _relink(self) -> None:
        """Put the present buffers into the record."""
        buffers = iter(self._buffers.values())
        self._predictor = _mapped(lambda _: next(buffers), self._predictor)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if fn(self._predictor.shift).dtype != torch.float64:
            raise TypeError(
                "A frozen model stays in float64: its variances are differences that agree to twelve digits, and "
                "float32 has seven. It takes float32 points as it is. Cast its results if you need to."
            )
        super()._apply(fn, recurse)
        self._relink()
        return self

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._relink()

    def _quantiles(self, X: Tensor, of_run: bool, *probabilities: float) -> list[Tensor]:
        if not isinstance(X, Tensor) or X.dim() == 0 or X.shape[-1] != self._inputs:
            raise ValueError(
                f"X must be a tensor with {self._inputs} column(s), one for each input, in the model's order."
            )
        if torch.compiler.is_compiling() or is_differentiated(X):
            return self._evaluate(X, of_run, probabilities)
        with torch.inference_mode():  # it takes a third off the overhead of each small operation
            results = self._evaluate(X, of_run, probabilities)
        return [result.clone() for result in results]

    def _evaluate(self, X: Tensor, of_run: bool, probabilities: tuple[float, ...]) -> list[Tensor]:
        predictor = self._predictor
        points = X.reshape(-1, self._inputs).to(torch.float64)
        width = sum(stack.whitened.residual.numel() for block in predictor.blocks for stack in block.stacks)
        rows = max(CHUNK // width, LEAST_ROWS)
        if torch.compiler.is_compiling() or len(points) <= rows:
            blocks = predictor.evaluate(points, of_run)
        else:
            chunks = (predictor.evaluate(part, of_run) for part in points.split(rows))
            blocks = list(map(_at_all_points, zip(*chunks, strict=True)))
        shape = *X.shape[:-1], len(predictor.shift)
        return [predictor.quantile(points, blocks, p, of_run).reshape(shape) for p in probabilities]

    def forward(self, X: Tensor) -> Tensor:
        """Return the `... x m` medians."""
        return self._quantiles(X, False, 0.5)[0]

    def interval(self, X: Tensor, level: float = 0.95, observation_noise: bool = False) -> tuple[Tensor, Tensor]:
        """Return the ends of the central interval of the response or of a new run, as `Prediction.interval` does."""
        check_level(level)
        of_run = observation_noise or self._predictor.is_rough
        lower, upper = self._quantiles(X, of_run, (1 - level) / 2, (1 + level) / 2)
        return lower, upper
