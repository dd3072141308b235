"""What a posterior says, in plain words."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from hrk_torch.analysis.inference.problem import InverseProblem
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.support.words import count, number, percent

PINNED = 0.35  # the posterior's spread over the prior's, on the prior's own quantiles
NARROWED = 0.8  # likewise
SHIFTED = 0.1  # of the prior's quantiles, by which a mean has moved
TRADED = 0.8  # a rank correlation
EDGE = 0.03  # of the prior, within which most draws are pressed against its end
APART = 0.3  # a gap between two modes, as a share of the draws' range
LEAST_MODE = 0.05  # the least weight of a mode
LARGE_NOISE = 0.3  # of the output's spread

EXPLAINED = "Inputs within the ranges explain the measurements, to within the noise and the errors that were allowed."
NOT_CONVERGED = (
    "The sampler did not converge, so the draws may miss part of the posterior. Compare another seed, infer fewer "
    "inputs, or narrow the priors."
)


class Findings(NamedTuple):
    """A title, a table with a header and a row for each input, and sentences on them."""

    title: str
    table: list[tuple[str, ...]]
    notes: list[str]


def _places(prior: Tensor, draws: Tensor) -> Tensor:
    """Return the prior's mid-distribution function at the draws, given its sorted values."""
    below, up_to = (torch.searchsorted(prior, draws.contiguous(), right=right) for right in (False, True))
    return (below + up_to).to(draws) / (2 * len(prior))


def _learned(prior: Tensor, draws: Tensor) -> str:
    places = _places(prior, draws)
    narrowing = float(places.std() / _places(prior, prior).std())
    if narrowing < PINNED:
        return "pinned down"
    return "narrowed" if narrowing < NARROWED or abs(float(places.mean()) - 0.5) > SHIFTED else "left as it was"


def _digits(ends: Tensor) -> int:
    """Return how many digits tell the ends of an interval apart."""
    width = float(ends[-1] - ends[0])
    return 3 if width <= 0 else min(max(2 + math.ceil(math.log10(float(ends.abs().max()) / width)), 3), 12)


def _span(values: Tensor, digits: int | None = None) -> str:
    ends = values.quantile(values.new_tensor([0.025, 0.975]))
    digits = digits or _digits(ends)
    return f"{ends[0]:.{digits}g} to {ends[1]:.{digits}g}"


def _row(name: str, kind: object, prior: Tensor, draws: Tensor) -> tuple[str, ...]:
    if isinstance(kind, Categorical):
        shares = draws.long().bincount() / len(draws)
        levels = [
            f"{kind.levels[i]} {shares[i]:.0%}" for i in shares.argsort(descending=True).tolist() if shares[i] >= 0.02
        ]
        return name, str(kind.levels[int(shares.argmax())]), listing(levels, 4), "", _learned(prior, draws)
    digits = _digits(draws.quantile(draws.new_tensor([0.025, 0.975])))
    return name, f"{draws.median():.{digits}g}", _span(draws, digits), _span(prior), _learned(prior, draws)


def _shape_notes(name: str, prior: Tensor, draws: Tensor) -> Iterator[str]:
    places = _places(prior, draws)
    for end, is_near in (("lower", places < EDGE), ("upper", places > 1 - EDGE)):
        if is_near.double().mean() > 0.5:
            yield f"{name} is pressed against the {end} end of its range. Its true value may lie beyond."
    ordered = draws.sort().values
    cut = int(LEAST_MODE * len(draws))
    inner = _places(prior, ordered[cut:-cut])
    gap, place = (inner[cut // 10 :] - inner[: -(cut // 10)]).max(0)  # a stretch that holds next to no draws
    if gap > APART * (inner[-1] - inner[0]) and gap > EDGE:
        low, high = ordered.tensor_split([cut + int(place) + cut // 20])
        yield (
            f"Two separate values of {name} fit: about {number(low.median(), 3)}, with a chance of "
            f"{len(low) / len(draws):.0%}, and about {number(high.median(), 3)}. Its interval spans both."
        )


def _trades(names: list[str], draws: Tensor) -> Iterator[str]:
    ranks = stats.rankdata(draws.cpu().numpy(), axis=0)
    varied = [j for j in range(len(names)) if ranks[:, j].std() > 0]
    pairs = [(np.corrcoef(ranks[:, i], ranks[:, j])[0, 1], names[i], names[j]) for i, j in combinations(varied, 2)]
    for correlation, first, second in sorted(pairs, key=lambda pair: -abs(pair[0]))[:3]:
        if abs(correlation) > TRADED:
            way = "larger" if correlation > 0 else "smaller"
            yield f"{first} and {second} trade off: a larger {first} fits with a {way} {second}."


def describe(problem: InverseProblem, draws: Tensor) -> Findings:
    """Compare each input's draws with its prior."""
    table: list[tuple[str, ...]] = [("input", "median", "95% interval", "beforehand", "")]
    notes: list[str] = []
    for name, own in zip(problem.names, draws.T, strict=True):
        prior = problem.prior_quantiles(name, 1000)
        table.append(_row(name, problem.priors.inputs[name].kind, prior, own))
        if len(prior.unique()) > len(prior) / 10:
            notes += _shape_notes(name, prior, own)
    values = int(problem.measurements.is_given.sum())
    experiments = len(problem.measurements.values)
    title = f"{count(len(problem.names), 'input')}, inferred from {count(values, 'measured value')}"
    title += ":" if experiments == 1 else f" in {experiments} experiments:"
    return Findings(title, table, [*notes, *_trades(problem.names, draws)])


def of_errors(problem: InverseProblem, scores: Tensor) -> Iterator[str]:
    """Say what was inferred of the noise and of the discrepancy."""
    unknowns = problem.split(scores)
    noise = problem.noise
    if noise.size:
        sd = noise.sd(unknowns.noise).median(0).values
        parts = {
            name: own[0] for name, own in problem.measurements.measured_parts.items() if noise.given[own].isnan().any()
        }
        yield f"The noise was inferred: about {listing(f'{number(sd[j], 2)} in {name}' for name, j in parts.items())}."
        if any(sd[j] > LARGE_NOISE * noise.spreads[j] for j in parts.values()):
            yield (
                "That is much of the spread between the runs. If you measure more precisely, no inputs within the "
                "ranges explain the measurements. Pass noise_sd to tell."
            )
    if problem.discrepancy is not None:
        size = float(problem.discrepancy.size(unknowns.discrepancy).median())
        yield f"The simulator differs from reality by about {percent(size)} of the spread between its runs."
