"""Sample paths in the user's units, and as BoTorch asks for them."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from botorch.sampling.pathwise import SamplePath
from torch import Tensor

from hrk_torch.core.numerics.batches import in_rows
from hrk_torch.core.posterior.paths import standard_normals
from hrk_torch.inputs.arrays.checks import Array, check_count
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.observations.response import Response


class SamplePaths:
    """Functions drawn from a model's posterior. They can be evaluated anywhere, and differentiated."""

    @torch.no_grad()
    def __init__(self, model: ModelState, count: int, seed: int | None) -> None:
        check_count(count, "count")
        seed = int(torch.randint(2**62, ())) if seed is None else seed
        check_count(seed, "seed", 0)
        self._response = Response.of(model, merged=True)
        self._reader = model.query_reader
        self._paths = self._response.process.paths(count, np.random.default_rng(seed))
        self.shape = torch.Size([count, *model.batch_shape])

    def __call__(self, X: Array) -> Tensor:
        """Return the `count x batch x n x m` values of all the paths at `n x d` points, in bounded memory.

        Leading dimensions of X broadcast against `count x batch`: `count x n x d` gives each path its own points.
        """
        return self._evaluate(self._reader(X, "X", strict=False), None)

    def runs(self, X: Tensor, rng: np.random.Generator) -> Tensor:
        """Return the same with the noise of a run added to each value."""
        return self._evaluate(self._reader(X, "X"), rng)

    def _evaluate(self, X: Tensor, rng: np.random.Generator | None) -> Tensor:
        """Fold into the points any dimensions of X that come before the paths' own, and evaluate a few at a time."""
        shape = self._shape_with(X)
        X = X.view(*[1] * (len(shape) + 2 - X.dim()), *X.shape)
        extra = len(shape) - len(self.shape)
        if shape[extra] != self.shape[0]:  # there is one path, and the points have taken its dimension
            X = X.unsqueeze(extra + 1)
            extra = extra + 1
        sizes = (*X.shape[:extra], X.shape[-2])
        front = tuple(range(extra))
        back = tuple(range(-2 - extra, -2))
        X = X.movedim(front, back).flatten(-2 - extra, -2).expand(-1, *self.shape[1:], -1, -1)
        width = self.shape.numel() * self._response.units.num_outputs
        with torch.set_grad_enabled(torch.is_grad_enabled() and X.requires_grad):
            values = in_rows(lambda part: self._values(part, rng), X, width)
        return values.unflatten(-2, sizes).movedim(back, front).reshape(*shape, sizes[-1], values.shape[-1])

    def _shape_with(self, X: Tensor) -> torch.Size:
        with suppress(RuntimeError):
            shape = torch.broadcast_shapes(X.shape[:-2], self.shape)
            if shape[len(shape) + 1 - len(self.shape) :] == self.shape[1:]:
                return shape
        raise ValueError(f"X has shape {tuple(X.shape)}, and the paths {tuple(self.shape)}. Pass `n x d` points.")

    def _values(self, X: Tensor, rng: np.random.Generator | None) -> Tensor:
        latent = self._paths(self._response.units.points(X))
        scatter = None if rng is None else standard_normals(rng, latent, *latent.shape)
        return self._response.given(X, latent, rng is not None).sample(scatter=scatter)


class BotorchPaths(SamplePath):
    """The result of `draw_matheron_paths`, which has several outputs as a last batch dimension."""

    def __init__(self, model: ModelState, *, sample_shape: torch.Size, **_: Any) -> None:
        super().__init__()
        self.sample_shape = torch.Size(sample_shape)
        self.num_outputs = model.num_outputs
        self.paths = SamplePaths(model, self.sample_shape.numel(), None)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Do nothing: no model of ours is an ensemble in BoTorch's sense."""

    def forward(self, X: Tensor) -> Tensor:
        if self.num_outputs == 1 or X.dim() == 2 or X.shape[-3] == 1:
            values = self._at(X if self.num_outputs == 1 or X.dim() == 2 else X[..., 0, :, :])
            return values[..., 0] if self.num_outputs == 1 else values.mT
        return torch.stack([self._at(part)[..., i] for i, part in enumerate(X.unbind(-3))], -2)

    def _at(self, X: Tensor) -> Tensor:
        """Evaluate with the sample dimensions, however many, made into one."""
        own = len(self.paths.shape) + 1
        k = len(self.sample_shape)
        X = X.view(*[1] * (own + k - X.dim()), *X.shape)
        first = X.dim() - own - k
        last = X.dim() - own
        if (given := X.shape[first:last]).numel() > 1:
            X = X.expand(*X.shape[:first], *torch.broadcast_shapes(given, self.sample_shape), *X.shape[last:])
        values = self.paths(X.reshape(*X.shape[:first], -1, *X.shape[last:]))
        return values.reshape(*X.shape[:first], *torch.broadcast_shapes(given, self.sample_shape), *values.shape[-own:])
