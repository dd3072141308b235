"""Finding the size and the shift of each cheaper level of a fidelity, relative to the last."""

from collections.abc import Collection
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.intervals import parameter_factor
from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.numerics.newton import by_autograd, minimize
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.dense import kriging_of
from hrk_torch.emulator.choices import Block, Choices
from hrk_torch.emulator.choosing.selection import enough_sites
from hrk_torch.emulator.choosing.structures import SCOUT
from hrk_torch.emulator.choosing.tuning import FIDELITIES, FITS
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.warps import SPAN
from hrk_torch.inputs.runs.curves import LEAST_POINTS

REACH = 5.0  # of one round's move in a log size, or in a shift


class _SizedFit(NamedTuple):
    """A quick fit under the map with the coordinates x."""

    x: Tensor
    kriging: Kriging
    deviance: float


class _SizeSearch:
    """Compares maps by the likelihood of one output's runs, Jacobian included.

    A response that spans a wide positive range gets no shift, which would spoil its logarithm.
    """

    def __init__(self, runs: Runs, encoding: Encoding, noise: Noise) -> None:
        assert encoding.space.fidelity is not None
        assert encoding.space.fidelity_column is not None
        self.runs = runs
        self.encoding = encoding
        self.noise = noise
        self.column = encoding.space.fidelity_column
        self.levels = runs.X[0, runs.groups.of_run, self.column]
        self.at_level = [runs.y[0, self.levels == level] for level in range(len(encoding.space.fidelity.levels))]
        *cheaper, last = self.at_level
        self.last = last
        self.free = [level for level, y in enumerate(cheaper) if _tells_a_size(y)] if _tells_a_size(last) else []
        self.is_positive = bool((runs.y > 0).all())
        self.may_shift = bool(self.free) and not (self.is_positive and last.max() > SPAN * last.min())

    def sizes(self, x: Tensor) -> LevelSizes:
        """Return the map, given each free level's log size, and its move at the last's mean, in that one's sds."""
        free = x.new_tensor(self.free).long()
        log_sizes, moves = x.new_zeros(2, len(self.at_level)).index_copy(1, free, x.view(2, len(free)))
        size = log_sizes.exp()
        shift = (1 - size) * self.last.mean() + size * self.last.std() * moves if self.may_shift else 0 * size
        return LevelSizes(shift[None], size[None])

    def _matching_moments(self) -> Tensor:
        """Return the start at which each level has the mean and the spread of the last."""
        means = torch.stack([self.at_level[level].mean() for level in self.free])
        spreads = torch.stack([self.at_level[level].std() for level in self.free])
        size = spreads / self.last.std() if self.may_shift else means / self.last.mean()
        return torch.cat([size.log(), (means - self.last.mean()) / (size * self.last.std())])

    def _modelled(self, x: Tensor) -> Runs:
        runs = self.sizes(x).applied(self.runs, self.column)
        return replace(runs, y=(runs.y - self.last.mean()) / self.last.std())

    def _deviance(self, x: Tensor, kriging: Kriging) -> Tensor:
        """Return the deviance under a map, at the correlations of some fit."""
        y = self._modelled(x).merge().y
        squares = Kriging(kriging.factor, kriging.denominator, kriging.basis, y).sum_of_squares
        size = self.sizes(x).at(self.levels[self.runs.groups.first])[1]
        volume = kriging.log_determinant(restricted=True) + 2 * size.log().sum(-1)
        return (y.shape[-1] - 1) * (squares + TINY).log() + volume

    def _scouted(self, x: Tensor) -> _SizedFit:
        task = Task(self.encoding.runs(self._modelled(x)), self.noise)
        kriging = kriging_of(SCOUT.condition(SCOUT.fit(task), task))
        return _SizedFit(x, kriging, float(self._deviance(x, kriging).nan_to_num(torch.inf)))

    def _improved(self, scouted: _SizedFit) -> _SizedFit:
        start = scouted.x[None]
        objective = by_autograd(lambda x, _: self._deviance(x[0], scouted.kriging))
        return self._scouted(minimize(objective, start, start - REACH, start + REACH, 1e-3)[0])

    def best(self) -> LevelSizes:
        """Return the likeliest map, or that which changes nothing if the runs give no good reason for another."""
        none = self.runs.y.new_zeros(2 * len(self.free))
        if not self.free:
            return self.sizes(none)
        plain = self._scouted(none)
        best = min(plain, self._scouted(self._matching_moments()), key=_deviance_of)
        for _ in range(FIDELITIES.size_rounds):
            best = min(best, self._improved(best), key=_deviance_of)
        loses_its_sign = self.is_positive and (self.sizes(best.x).applied(self.runs, self.column).y <= 0).any()
        is_likelier = best.deviance < plain.deviance - FIDELITIES.size_price * len(self.free)
        return self.sizes(best.x if is_likelier and not loses_its_sign else none)


def _deviance_of(scouted: _SizedFit) -> float:
    return scouted.deviance


def _tells_a_size(y: Tensor) -> bool:
    return len(y.unique()) >= FIDELITIES.least_sites


def level_sizes(runs: Runs, encoding: Encoding, noise: Noise, fixed: Collection[int] = ()) -> LevelSizes | None:
    """Return the sizes for a flat batch in the user's units, or None if no level needs one.

    Curves get none, nor do the `fixed` outputs, whose bounds or kinds hold at every level.
    """
    if not encoding.layout.fidelity or len(runs.y) >= LEAST_POINTS:
        return None
    found = []
    for i in range(len(runs.y)):
        own, own_encoding = map_tensors(itemgetter([i]), (replace(runs, variance=None, gradients=None), encoding))
        own = own.keeping(own.y[0].isfinite())
        search = _SizeSearch(own.at(enough_sites(own, own_encoding)), own_encoding, noise)
        found.append(search.sizes(runs.y.new_zeros(2 * len(search.free))) if i in fixed else search.best())
    sizes = map_tensors(lambda *tensors: torch.cat(tensors), *found)
    return sizes if (sizes.size != 1).any() else None


def sized(runs: Runs, encoding: Encoding, sizes: LevelSizes | None) -> Runs:
    """Return a flat batch as it is modelled."""
    column = encoding.space.fidelity_column
    return runs if sizes is None or column is None else sizes.applied(runs, column)


def with_sizes(choices: Choices, sizes: LevelSizes | None, runs: Runs) -> Choices:
    """Add the sizes to a flat batch's choices. They were fitted to the last level's few sites, so intervals widen."""
    if sizes is None:
        return choices
    count = int(choices.encoding.space.is_at_last_level(runs.X[0]).sum())
    fitted = 2 * (sizes.size != 1).any(-1).to(sizes.size)
    factors = (parameter_factor(count, fitted) / parameter_factor(count, 0 * fitted)) ** FITS.mixed_inflation_power
    by_block = [factors] if choices.partition is None else [factors[own] for own in choices.partition.blocks]
    return replace(choices, blocks=tuple(map(_widened, choices.blocks, by_block)), sizes=sizes)


def _widened(block: Block, factor: Tensor) -> Block:
    candidates = {name: one._replace(fit=one.fit.widened(factor)) for name, one in block.candidates.items()}
    return replace(block, candidates=candidates)
