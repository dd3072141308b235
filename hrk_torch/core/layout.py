"""Which sites belong together: those that are left out together, and those by which a fit is scored."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# By judgement: a category's level is rare if it has one site or none, or up to so many while the others have so many
# times more.
RARE_SITES = 3
OTHERS_HAVE = 3.0


class Layout(NamedTuple):
    """What the columns of the sites say of their groups.

    Attributes:
        continuous: The columns that have points between their levels, and so may be swept. None stands for all.
        fidelity: The columns that give a run's fidelity. The last is 1 at its last level.
    """

    continuous: tuple[int, ...] | None = None
    fidelity: tuple[int, ...] = ()

    def sweepable(self, X: Tensor) -> Tensor:
        """Return the continuous columns of some sites."""
        return X if self.continuous is None else X[..., list(self.continuous)]

    def without_fidelity(self, X: Tensor) -> Tensor:
        """Return sites as points. Those that are then equal are left out together."""
        return X.index_fill(-1, X.new_tensor(self.fidelity).long(), 0.0)

    def is_scored(self, X: Tensor) -> Tensor:
        """Say which of `batch x n x d` points count in judging a fit: all, or those at a fidelity's last level."""
        if not self.fidelity:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return X[..., self.fidelity[-1]] == 1


def find_sweep(x: Tensor, least_level: int, least_share: float) -> list[Tensor]:
    """Return the sites on each level of one input, in order, or no levels if the input was not swept.

    A level is far narrower than the gaps beside it. The crowded end of a skewed input is not.

    Args:
        x: The input's n values.
        least_level: The number of sites that make a level.
        least_share: The share of the sites that the levels must hold between them.
    """
    ordered, order = x.sort()
    values = ordered / (ordered[-1] - ordered[0])
    n = len(values)
    gaps = values.diff()
    cuts = (gaps > 1 / n).nonzero()[:, 0]
    if not len(cuts):
        return []
    firsts = pad(cuts + 1, (1, 0), value=0)
    lasts = pad(cuts, (0, 1), value=n - 1)
    around = pad(gaps[cuts], (1, 1), value=torch.inf)
    nearest = around[:-1].minimum(around[1:])
    sizes = lasts + 1 - firsts
    is_level = (sizes >= least_level) & (values[lasts] - values[firsts] < nearest / 5)
    if sizes[is_level].sum() < least_share * n:
        return []
    ends = zip(firsts[is_level].tolist(), lasts[is_level].tolist(), strict=True)
    return [order[first : last + 1] for first, last in ends]


def is_rare(counts: Tensor) -> Tensor:
    """Say which levels of a category are rare, given the `batch x L` numbers of their sites."""
    others = (counts.sum(-1, keepdim=True) - counts) / max(counts.shape[-1] - 1, 1)
    return (counts <= 1) | ((counts <= RARE_SITES) & (others >= OTHERS_HAVE * counts))
