"""`Emulator` as a scikit-learn regressor. It needs the `sklearn` extra."""

from collections.abc import Mapping
from typing import Any, Self

import narwhals as nw
import numpy as np

from hrk_torch.emulator import Emulator
from hrk_torch.inputs.arrays.checks import Array, require
from hrk_torch.inputs.arrays.frames import column_names

require("sklearn", "sklearn", "hrk_torch.sklearn")
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["EmulatorRegressor"]


class EmulatorRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """An `Emulator`, for pipelines and cross-validation. Text and categorical columns of a frame are categories.

    Args:
        space: As for `Emulator`.
        noisy: Whether the runs are known to be noisy.
        robust: Whether to set aside runs that the others contradict.

    Attributes:
        emulator_: The fitted `Emulator`.
    """

    def __init__(self, space: Mapping[str, Any] | None = None, noisy: bool = False, robust: bool = False) -> None:
        self.space = space
        self.noisy = noisy
        self.robust = robust

    def _inputs(self, X: Array, reset: bool) -> Array:
        """Check the inputs by scikit-learn's rules. A frame keeps its names and its categories."""
        is_frame = isinstance(nw.from_native(X, eager_only=True, pass_through=True), nw.DataFrame)
        if reset or is_frame or self._columns is None:
            return validate_data(self, X, reset=reset, skip_check_array=is_frame, dtype=np.float64)
        # The array of a frame has the frame's order and its levels. The emulator would take the space's, and indices.
        rows = validate_data(self, X, reset=False, dtype=None)
        return dict(zip(self._columns, rows.T.tolist(), strict=True))

    def fit(self, X: Array, y: Array) -> Self:
        """Fit to `n x d` inputs, and n or `n x m` outputs."""
        y = validate_data(self, y=y, multi_output=True, y_numeric=True)
        self.emulator_ = Emulator(
            self._inputs(X, True), y, space=self.space, noisy=self.noisy, robust=self.robust
        ).fit()
        self._columns: tuple[str, ...] | None = column_names(X)
        self._is_flat = y.ndim == 1
        return self

    def predict(self, X: Array, return_std: bool = False) -> Any:
        """Return the means and, if asked, the standard deviations of new runs, with any noise that they have."""
        check_is_fitted(self)
        prediction = self.emulator_.predict(self._inputs(X, False))
        parts = prediction.mean, (prediction.variance + prediction.noise_variance).sqrt()
        mean, sd = (part.cpu().numpy()[:, 0 if self._is_flat else slice(None)] for part in parts)
        return (mean, sd) if return_std else mean
