"""The statistical constants of a fit, in one record for each stage.

Each is marked. *Derived* ones follow from theory. *Tuned* ones were chosen on the cases named, all of which are in
`docs/benchmarks.md`, so that a gain must be confirmed on others. Those *by judgement* were set once, and not compared.
Constants that only trade memory for time, or guard against rounding, stay beside their code.
"""

from typing import NamedTuple


class KernelPrior(NamedTuple):
    """A prior on lengthscales, and on the shares of a kernel's parts.

    Attributes:
        usual: The likeliest lengthscale, in units of `sqrt(d)` ranges.
        below: The standard deviation of its logarithm, below that.
        above: The same above it, where an input may be idle.
        against_none: The penalty on `-log(share)`. A pure Gaussian kernel is overconfident.
        against_all: That on `-log(1 - share)`.
        first_logit: That of the share at which a search begins.
        against_noise: The penalty on `log(1 + g)`, by which a few runs are not taken for noise alone.
        variance_runs: How many runs it is worth that the signal's variance is that of the responses. With a far
            greater one, long lengthscales would explain any noise.
    """

    usual: float
    below: float
    above: float
    against_none: float
    against_all: float
    first_logit: float
    against_noise: float = 0.0
    variance_runs: float = 0.0


# Tuned on the test functions and the real tables.
FLEXIBLE = KernelPrior(usual=0.5, below=1.0, above=3.0, against_none=0.5, against_all=0.0, first_logit=-4.0)
# Tuned on simulated noisy loops, on twenty functions other than those of the benchmark.
INFORMATIVE = KernelPrior(
    usual=0.2,
    below=0.7,
    above=1.2,
    against_none=2.0,
    against_all=1.0,
    first_logit=0.0,
    against_noise=7.0,
    variance_runs=16.0,
)


class Priors(NamedTuple):
    """Other penalties on the deviance. All are tuned on the test functions and the real tables."""

    # The standard deviation of the log lengthscales of a network's features. Tuned on the digits and the spots.
    feature_lengthscales: float = 0.1
    # Of a bend's absolute strength.
    bend: float = 2.5
    # The length of a ridge's direction: about one over a usual lengthscale.
    ridge_length: float = 1.5
    # Of `log g`, for exact runs.
    roughness: float = 2.0
    # With noise: of HRK's squared weights, relative to the intercept, at a shrinkage of 1.
    weights: float = 0.1


class Searching(NamedTuple):
    """The search for a kernel. All are tuned on the test functions, for time at no loss of accuracy."""

    # Isotropic starts, in units of the design's spacing.
    scan: tuple[float, ...] = (3.0, 9.0, 1.0)
    # With more sites than this, a fit to a third of them gives the start.
    subset_from: int = 240
    # Times the tolerance: the least gain that is worth a step of a rough search, or a whole new one.
    loose: float = 4.0


class NoiseFinding(NamedTuple):
    """Whether there is noise, and whether it varies."""

    # Derived: Akaike's price of one parameter, in deviance. Noise must gain it, and varying noise again.
    evidence: float = 2.0
    # Tuned on the test functions with noise added: the ratio at which a search for noise begins.
    first_ratio: float = 1e-3
    # Tuned on hetGP's data sets: alternations between varying noise and the signal.
    rounds: int = 5


class Regularized(NamedTuple):
    """The regularised fit that a flexible one must beat."""

    # Set by time: with more sites the priors hardly matter. With more inputs, no additive part is tried.
    most_sites: int = 240
    most_additive_inputs: int = 24
    # By judgement: left-out errors below this share of the response's sd rule out any noise that would matter.
    ruled_out: float = 0.02
    # Derived: Akaike's price of a parameter, in deviance.
    price: float = 2.0
    # Tuned on two of the noisy loops: what a flexible fit must gain beyond that, times `log 2d` and its left-out
    # error over the response's sd. One that predicts little has often found its gain by chance, among the d inputs.
    margin: float = 10.0
    # By judgement: the power of the factor for fitted parameters.
    widening: float = 0.5


class Embeddings(NamedTuple):
    """Inputs that are many and alike, such as a network's features or a molecule's bits."""

    # By judgement: from so many inputs they may be that, and beyond the second number they are taken to be.
    least_inputs: int = 32
    most_free_inputs: int = 300
    # Set by time.
    most_inputs: int = 4_096
    # By judgement: columns are on one scale unless the last decile of their ranges is this many times the first.
    alike: float = 20.0
    # Tuned on the tables of features: the standard deviation of a log lengthscale about the shared one.
    spread: float = 0.7
    steps: int = 6


class Intervals(NamedTuple):
    """Raising the variance."""

    # By judgement: the least curvature of a prior. A parameter known no better than to within 4 is not known.
    flat: float = 0.1
    # Tuned on made-up replicates of a kinked response: the gain in left-out deviance that doubles the variance.
    least_gain: float = 0.25
    # The rest are tuned on made-up sweeps. The sites that make a level, and the levels of each input that are tried.
    least_level: int = 5
    most_levels: int = 5
    # The share of the sites that the levels of an input must hold between them.
    least_swept: float = 0.02
    # Times by which leaving out a level must raise the variance over leaving out one site.
    sweep_from: float = 30.0
    # The usual left-out error, over the response's sd, below which the lines are densely run.
    dense_from: float = 0.005


class Suspects(NamedTuple):
    """Runs that a named model's others contradict. All are tuned on made-up mistakes, for no false alarm."""

    most: int = 3
    sites_for_each: int = 15
    # The share of the misfit that one suspect must hold, and all together, before the others are fitted without them.
    own_share: float = 0.1
    share: float = 0.5
    # In that fit: how many standard deviations they are off, and how far the others' errors fall.
    distance: float = 30.0
    improvement: float = 5.0


class Gradients(NamedTuple):
    """Runs with gradients."""

    # Set by time: the most derivatives in a posterior; and the most rows in a search, and sites among them.
    most_rows: int = 1_600
    searched_rows: int = 620
    searched_sites: int = 200
    # Tuned on the ONERA wing: where not all directions fit, the share of a site's that are the leading ones.
    leading: float = 0.7
    # By judgement: the standard deviations of the priors on the kernel's log steepness, and on the power of each
    # derivative's spread to which its input's steepness is proportional.
    steepness_sd: float = 3.0
    power_sd: float = 0.5
    # Tuned on the tables with gradients: d times the same for one input's log steepness beyond that.
    own_sd: float = 2.0
    # By judgement: the same for an input that has no derivatives, about what the values suggest.
    unknown_sd: float = 1.5
    # By judgement: a derivative errs as if its variance were at least this share of the largest.
    floor: float = 1e-3
    # Tuned on test functions: the penalty on the logarithm of each error's variance. Many gradients are exact.
    error_cost: float = 0.3
    # Tuned on the population, with and without mistakes. An input is tried without its derivatives if the trapezoid
    # rule's squared errors then fall by this factor, at this significance. It is dropped if left-out errors fall too.
    trapezoid_gain: float = 1.5
    significance: float = 0.01
    confirmed_by: float = 1.15
    # The same if they are so many times too large or too small for that rule, or for a fit to the values whose own
    # derivatives are at least this many standard deviations long.
    least_clarity: float = 0.7
    wrong_by: float = 2.5
    # By judgement: with so many sites for each input, all are dropped if they raise left-out errors by this factor.
    sites_to_judge: int = 4
    harm: float = 1.5


PRIORS = Priors()
SEARCHING = Searching()
NOISE = NoiseFinding()
REGULARIZED = Regularized()
EMBEDDINGS = Embeddings()
INTERVALS = Intervals()
SUSPECTS = Suspects()
GRADIENTS = Gradients()
