"""Every pair of features meets in some case, and each case goes through every use, against a known truth."""

import shutil
import warnings
from functools import cache
from itertools import combinations
from unittest import mock

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning

import hrk_torch as hrk
from hrk_torch.analysis import infer
from hrk_torch.emulator import fitter
from tests.helpers import close, compiled, covers, few_candidates, normal, tensor

CASES = {
    "exact": {"curve", "gap", "gradients", "category", "only_if", "robust"},
    "known": {"curve", "gap", "variances", "fidelity", "category", "only_if", "robust"},
    "noisy": {"curve", "gap", "replicates", "category", "only_if", "robust"},
    "steep": {"gradients", "variances", "fidelity"},
    "repeated": {"gradients", "replicates", "fidelity"},
}
POINTS = 20
NOISE = 0.5
WRONG, MISSING = 7, 11  # rows

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
every_case = pytest.mark.parametrize("name", CASES)


def test_the_cases_hold_every_pair():
    features = set().union(*CASES.values())
    met = {frozenset(pair) for case in CASES.values() for pair in combinations(case, 2)}
    assert set(map(frozenset, combinations(features, 2))) - met == {frozenset({"variances", "replicates"})}


class Case:
    """A heated wire: its peak temperature and, perhaps, the curve by which it cools."""

    def __init__(self, features):
        self.features = features
        self.space = {"power": hrk.Real(2e3, 9e3), "length": hrk.Real(0.02, 0.05)}
        if "category" in features:
            self.space["metal"] = hrk.Categorical(["copper", "steel"])
            self.space["coat"] = hrk.Real(1e-6, 5e-6, only_if={"metal": "steel"})
        if "fidelity" in features:
            self.space["mesh"] = hrk.Fidelity(["coarse", "fine"], costs=[1, 5])
        self.names = ["peak", *(f"T[{i}]" for i in range(POINTS if "curve" in features else 0))]

    def truth(self, X):
        power, length = X[:, :1] / 5e3, X[:, 1:2] / 0.03
        peak = 300 + 60 * power * length + 25 * (2 * power).sin()
        if "category" in self.features:
            peak = peak + X[:, 2:3] * (10 + 4e6 * X[:, 3:4])
        if "fidelity" in self.features:
            peak = peak - (1 - X[:, -1:]) * 15 * length
        times = torch.linspace(0, 1, len(self.names) - 1, dtype=X.dtype)
        return torch.cat([peak, 290 + (peak - 290) * (-times * length).exp()], -1)

    def points(self, n, seed):
        return hrk.designs.maxpro(n, self.space, seed=seed)

    def runs(self):
        X = self.points(36, 0)
        if "fidelity" in self.features:
            X[::2, -1] = 0.0
        X = torch.cat([X, X[:12]]) if "replicates" in self.features else X
        Y = self.truth(X)
        options = {"robust": "robust" in self.features}
        if self.features & {"variances", "replicates"}:
            Y = Y + NOISE * normal(*Y.shape)
        if "variances" in self.features:
            options["train_Yvar"] = torch.full_like(Y, NOISE**2)
        if "gradients" in self.features:
            options["gradients"] = torch.func.vmap(torch.func.jacrev(lambda x: self.truth(x[None])[0]))(X)
        if "robust" in self.features:
            Y[WRONG, 1:] *= 3
        if "gap" in self.features:
            Y[MISSING, 0] = torch.nan
        return X, dict(zip(self.names, Y.T, strict=True)), options


@cache
def fitted(name):
    case = Case(CASES[name])
    X, Y, options = case.runs()
    with few_candidates(), warnings.catch_warnings(action="ignore", category=InputDataWarning):
        model = hrk.Emulator(X, Y, space=case.space, **options).fit()
        with mock.patch.object(fitter, "FOLDS", 2):  # for time
            str(model)
    return case, model


@every_case
def test_it_predicts_the_truth_and_a_curve_keeps_its_basis(name):
    case, model = fitted(name)
    X = case.points(60, 1)
    truth, prediction = case.truth(X), model.predict(X)
    assert ((prediction.median - truth).square().mean(0).sqrt() < 0.05 * truth.std(0)).all()
    covers(*prediction.interval(), truth)
    assert ("principal component" in str(model)) == ("curve" in case.features)
    if case.features & {"variances", "replicates"}:
        assert prediction.noise_variance[:, 0].mean().sqrt() == pytest.approx(NOISE, rel=0.35)
    set_aside = {one.row for one in model.dataset.omitted if one.reason == "contradicted"}
    assert set_aside == ({WRONG} if "robust" in case.features else set())


@every_case
def test_its_samples_and_its_subsets_agree_with_its_predictions(name):
    case, model = fitted(name)
    X = case.points(3, 2)
    prediction = model.predict(X)
    for draws in (model.sample_paths(400, seed=0)(X), model.posterior(X).rsample(torch.Size([400]))):
        assert ((draws.mean(0) - prediction.mean).abs() < 0.3 * prediction.sd).all()
        assert (draws.std(0) / prediction.sd).log().abs().max() < 0.35
    for outputs in ([0], [-1], [-1, 0, 3]) if "curve" in case.features else ():
        part = model.subset_output(outputs).predict(X)
        close(part.mean, prediction.mean[:, outputs], 1e-6)
        close(part.noise_variance, prediction.noise_variance[:, outputs], 1e-3)


@every_case
def test_it_takes_further_runs(name):
    case, model = fitted(name)
    X = case.points(2, 3)
    noise = torch.full_like(case.truth(X), 1e-4) if "variances" in case.features else None
    after = model.condition_on_observations(X, case.truth(X), noise)
    assert (after.predict(X).sd[:, 0] < model.predict(X).sd[:, 0]).all()
    assert len(after.dataset.whole.X) == len(model.dataset.whole.X) + 2


@every_case
def test_its_file_has_every_run_and_predicts_the_same(name, tmp_path):
    case, model = fitted(name)
    model.save(tmp_path / "wire.model")
    loaded, X = hrk.load(tmp_path / "wire.model"), case.points(5, 4)
    close(torch.cat(loaded.predict(X).interval(0.9, True)), torch.cat(model.predict(X).interval(0.9, True)), 1e-10)
    close(loaded.dataset.whole.Y.nan_to_num(), torch.stack(list(case.runs()[1].values()), -1).nan_to_num(), 0)
    assert repr(loaded) == str(model)


@every_case
@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
@pytest.mark.parametrize("observation_noise", [False, True])
def test_the_frozen_model_and_the_c_give_its_intervals(name, observation_noise, tmp_path):
    case, model = fitted(name)
    X = case.points(5, 4)
    prediction = model.predict(X)
    expected = torch.stack([prediction.median, *prediction.interval(0.95, observation_noise)])
    frozen = model.freeze()
    close(torch.stack([frozen(X), *frozen.interval(X, 0.95, observation_noise)]), expected, 1e-7)
    close(compiled(model, tmp_path, observation_noise=observation_noise)(X)[0], expected, 1e-7)


@every_case
def test_it_finds_the_power_from_a_measurement(name):
    case, model = fitted(name)
    X = case.points(1, 5)
    known = {key: value for key, value in model.space.records(X)[0].items() if key not in ("power", "mesh")}
    posterior = infer(model, [known | {"peak": float(case.truth(X)[0, 0])}], noise_sd=1.0)
    power = np.asarray(posterior.to_columns()["power"])
    assert np.quantile(power, 0.005) < X[0, 0] < np.quantile(power, 0.995)
    assert power.std() < 0.2 * 7e3


@every_case
def test_a_campaigns_next_run_is_better_than_most(name):
    case = Case(CASES[name] - {"robust"})
    X, Y, options = case.runs()
    is_noisy = bool(case.features & {"variances", "replicates"})
    campaign = hrk.Campaign(case.space, goal="minimize", output="peak", noisy=is_noisy, n_initial=0, seed=0)
    campaign.tell(X, Y, gradients=options.get("gradients"))
    with few_candidates():
        x = campaign.space.at_level(campaign.space.points(campaign.ask(), "X"))
    assert case.truth(x)[0, 0] < tensor(case.truth(case.points(60, 1))[:, 0]).quantile(0.1)
