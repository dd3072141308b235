"""The frozen module, the C and the FMU predict as the model does."""

import copy
import ctypes
import pickle
import platform
import shutil
import subprocess
import zipfile
from functools import cache
from pathlib import Path

import fmpy
import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Normalize, Standardize
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from gpytorch.kernels import RBFKernel
from scipy import optimize, stats

import hrk_torch as hrk
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.posterior.marginals import NormalMixture
from hrk_torch.core.posterior.parts import Parts
from tests.helpers import DATA, FRAMES, close, close_to_largest, compiled, design, fitted, normal, surface, tensor

pytestmark = pytest.mark.filterwarnings("ignore:X reaches well outside", "ignore:Do not rely")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
FRAME = FRAMES["huge"]
X, Y = FRAME.data("hrk")
STORED = ["hrk", "limit", "rational", "hettp", "known", "bent", "found_noise", "normalized", "emulator_normalized"]
STORED += [f"emulator_{name}" for name in ("space", "varying", "curves", "part_of_curves", "conditioned")]


def stored(path):
    return lambda: hrk.load(DATA / path)


def every_structure():
    U = design(40, 3)
    return hrk.Emulator(1 + 9 * U, (1 + 9 * U[:, 0]) ** 2 * (2 + (3 * U[:, 1:].sum(-1)).sin()) + normal(40).abs()).fit()


def logged():
    outcomes = ChainedOutcomeTransform(log=Log(), standardize=Standardize(1))
    return hrk.HRK(X, (Y / 1e9).exp(), None, Normalize(2, indices=[0, 1]), outcomes, trend="quadratic").fit()


BUILDERS = {name: stored(f"release-0.2.0/{name}.model") for name in STORED}
BUILDERS |= {"sizes": stored("model-v3-sizes.model")}
BUILDERS |= {"cautious": lambda: hrk.HRK(X, Y).fit()}
BUILDERS |= {"gaps": stored("model-v3-emulator.model"), "structures": every_structure, "log": logged}
BUILDERS |= {name: lambda name=name: hrk.HRK(X, Y, kernel=name, trend="zero").fit() for name in list(CORRELATIONS)[1:]}


@cache
def case(name):
    """A model, and points at, among and beyond its runs."""
    model = BUILDERS[name]()
    runs = model.dataset.X
    low, high = runs.aminmax(dim=0)
    points = low + (high - low) * (1.5 * design(12, runs.shape[-1], 3) - 0.25)
    for i, one in enumerate(model.reader.space.inputs):
        if isinstance(one, hrk.Categorical | hrk.Fidelity) or one.log:
            points[:, i] = runs[:12, i]
    return model, torch.cat([runs[:2], points])


def agrees(model, points, median, lower, upper, observation_noise=False):
    prediction, Y = model.predict(points), model.dataset.Y
    spread = (Y - Y.nanmean(0)).square().nanmean(0).sqrt()
    expected = prediction.median, *prediction.interval(0.95, observation_noise)
    for ours, theirs in zip((median, lower, upper), expected, strict=True):
        assert ((tensor(ours) - theirs).abs() / spread).max() < 1e-6


@pytest.mark.parametrize("name", BUILDERS)
def test_the_frozen_module_agrees(name):
    model, points = case(name)
    frozen = model.freeze()
    agrees(model, points, frozen(points), *frozen.interval(points))
    agrees(model, points, frozen(points), *frozen.interval(points, observation_noise=True), True)


@pytest.mark.parametrize("name", ["structures", "gaps", "emulator_space"])
def test_the_stack_equals_its_parts_one_by_one(name):
    model, points = case(name)
    stacked, encoded = model.process().parts, model.units.points(points)
    plain = Parts(stacked.processes)
    ours, theirs = stacked.project(encoded), plain.project(encoded)
    assert type(stacked) is not Parts
    close(ours.mean, theirs.mean, 1e-7)
    close_to_largest(ours.variance, theirs.variance, 1e-5)
    close_to_largest(stacked.covariance(ours, ours), plain.covariance(theirs, theirs), 1e-5)


@pytest.mark.parametrize("probability", [1e-6, 0.025, 0.5, 0.9])
@pytest.mark.parametrize("points", [1, 200])
def test_a_mixtures_quantile_is_the_root_of_its_distribution(probability, points):
    weights, means, sd = tensor([0.45, 0.35, 0.2]), tensor([1e3, 1e3 + 2, 1e3 - 9]), tensor([1e-3, 1.0, 4.0])
    expected = optimize.brentq(
        lambda y: weights.numpy() @ stats.norm.cdf(y, means.numpy(), sd.numpy()) - probability, 900, 1100, xtol=1e-12
    )
    mixture = NormalMixture(weights, means[:, None].expand(-1, points), sd.square()[:, None].expand(-1, points))
    assert (mixture.quantile(probability) - expected).abs().max() < 1e-8


@pytest.mark.parametrize("name", ["gaps", "emulator_curves", "hrk"])
def test_it_works_under_export_vmap_and_grad_and_can_be_moved(name):
    model, points = case(name)
    frozen, expected = model.freeze(), model.predict(points).median
    exported = torch.export.export(frozen, (points[:5].clone(),), dynamic_shapes=({0: torch.export.Dim.AUTO},))
    close(exported.module()(points), expected, 1e-7)
    close(torch.func.vmap(frozen)(points), expected, 1e-7)
    close(pickle.loads(pickle.dumps(copy.deepcopy(frozen)))(points.repeat(99, 1))[-14:], expected, 1e-7)
    step = torch.zeros_like(points[5]).index_fill(0, torch.tensor(0), 1e-3)
    gradient = torch.func.grad(lambda x: frozen(x).sum())(points[5])
    close(gradient @ step, (frozen(points[5] + step) - frozen(points[5] - step)).sum() / 2, 1e-3)
    assert frozen.to("meta")(points.to("meta")).shape == expected.shape
    with pytest.raises(TypeError, match="stays in float64"):
        model.freeze().float()


@needs_compiler
@pytest.mark.parametrize("name", BUILDERS)
def test_the_c_and_the_fmu_agree(name, tmp_path, held_choices):
    model, points = case(name)
    agrees(model, points, *compiled(model, tmp_path, observation_noise=True)(points)[0], True)

    model.export(tmp_path / "delay.fmu")
    assert validate_fmu(str(tmp_path / "delay.fmu")) == []
    about = fmpy.read_model_description(tmp_path / "delay.fmu")
    folder = fmpy.extract(tmp_path / "delay.fmu", tmp_path / "unit")
    unit = FMU2Slave(guid=about.guid, unzipDirectory=folder, modelIdentifier="delay")
    unit.instantiate()
    inputs, outputs, results = about.modelVariables[: points.shape[1]], about.modelVariables[points.shape[1] : -1], []
    for x in points.tolist():
        for variable, value in zip(inputs, x, strict=True):
            getattr(unit, f"set{variable.type}")(
                [variable.valueReference], [value if variable.type == "Real" else int(value)]
            )
        results.append(unit.getReal([variable.valueReference for variable in outputs]))
    unit.freeInstance()
    agrees(model, points, *tensor(results).unflatten(1, (3, -1)).unbind(1))


@needs_compiler
def test_names_stay_text_and_far_or_senseless_inputs_are_flagged(tmp_path, held_choices):
    name, level, U = 'a */ int x; /* ??/\n"<&µ', "*/ #error <b>", design(12)
    model = hrk.Emulator(
        {name: 5 + U[:, 0], "kind": [level, "z"] * 6}, {"kind_": surface(U)[:, 0], name + " ": U[:, 0]}
    ).fit()
    predict = compiled(model, tmp_path)
    comment = (tmp_path / "my-delay.c").read_text().partition("*/")[0]
    assert '0 for "\\u002a/ #error <b>", 1 for "z"' in comment
    assert f'[0] "kind_": {hrk.analysis.rmse(model.leave_one_out().mean[:, 0], surface(U)[:, 0]):.3g}' in comment
    assert predict([[5.5, 1], [7, 1], [5.5, 2], [5.5, 0.5], [np.nan, 0]])[1] == [0, 1, 2, 2, 2]

    model.export(tmp_path / "unit.fmu")
    assert validate_fmu(str(tmp_path / "unit.fmu")) == []
    start = {name.replace("\n", " "): 7.0, "kind": 1}
    result = fmpy.simulate_fmu(tmp_path / "unit.fmu", stop_time=1, start_values=start, output=["kind_", "outside"])
    close(result["kind_"][-1], predict([7, 1])[0][0, 0, 0])
    assert result["outside"][-1]


@needs_compiler
def test_an_input_that_does_not_exist_may_have_any_value(tmp_path, held_choices):
    space = {
        "cooling": hrk.Categorical(["none", "fins", "fan"]),
        "fins": hrk.Integer(2, 4, only_if={"cooling": "fins"}),
        "gap": hrk.Real(1e-3, 1e-1, log=True, only_if={"fins": [3, 4]}),
        "power": hrk.Real(100, 900),
    }
    runs = hrk.Campaign(space, n_initial=24, seed=0).ask(24)
    heat = [run["power"] / run.get("fins", 1) + 900 * run.get("gap", 0) for run in runs]
    model = hrk.Emulator(runs, heat, space=space).fit()
    points = tensor([[0, 4, 0.09, 300], [1, 2, np.nan, 500], [1, 4, 0.09, 700], [2, np.nan, -5, 200]])
    frozen = model.freeze()
    agrees(model, points, torch.func.vmap(frozen)(points), *frozen.interval(points))
    predict = compiled(model, tmp_path)
    agrees(model, points, *predict(points)[0])


def instance(path, **options):
    about = fmpy.read_model_description(path)
    folder = fmpy.extract(path, path.with_suffix(""))
    unit = FMU2Slave(guid=about.guid, unzipDirectory=folder, modelIdentifier=about.coSimulation.modelIdentifier)
    unit.instantiate(**options)
    return unit


@needs_compiler
def test_an_fmu_starts_at_the_last_level_of_a_fidelity(tmp_path, held_choices):
    case("sizes")[0].export(tmp_path / "unit.fmu")
    assert instance(tmp_path / "unit.fmu").getInteger([2]) == [2]


@needs_compiler
def test_two_fmus_of_one_name_keep_their_own_values(tmp_path):
    units = []
    for sign in (1, -1):
        (folder := tmp_path / str(sign)).mkdir()
        hrk.HRK(X, sign * Y).fit().export(folder / "unit.fmu")
        fmpy.extract(folder / "unit.fmu", folder / "shared")
        ctypes.CDLL(next(folder.glob("shared/binaries/*/*")), ctypes.RTLD_GLOBAL)
        units.append(instance(folder / "unit.fmu"))
    close(units[1].getReal([2]), -tensor(units[0].getReal([2])), 1e-6)


@needs_compiler
def test_an_fmu_logs_its_errors(tmp_path, capfd):
    fitted("hrk").export(tmp_path / "unit.fmu")
    with pytest.raises(Exception, match="fmi2SetReal failed"):
        instance(tmp_path / "unit.fmu").setReal([2], [1.0])
    assert "Only an input can be set" in capfd.readouterr().out


@pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")
@pytest.mark.parametrize(
    ("source", "function"), [("unit.c", "unit_fmi2GetVersion"), ("unit_model.c", "unit_predict")], ids=["FMU", "C"]
)
def test_the_sources_keep_their_names_in_cpp(tmp_path, source, function):
    fitted("hrk").export(tmp_path / "unit.fmu")
    sources = Path(fmpy.extract(tmp_path / "unit.fmu", tmp_path / "unit"), "sources")
    subprocess.run(["c++", "-x", "c++", "-shared", "-fPIC", "-o", tmp_path / "unit.so", sources / source], check=True)
    assert hasattr(ctypes.CDLL(tmp_path / "unit.so"), function)


@needs_compiler
def test_a_binary_for_arm_is_not_filed_as_one_for_x86(tmp_path, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    fitted("hrk").export(tmp_path / "unit.fmu")
    assert "binaries/aarch64-linux/unit.so" in zipfile.ZipFile(tmp_path / "unit.fmu").namelist()


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_with_no_compiler_that_works_the_fmu_has_its_source(tmp_path, monkeypatch, compiler):
    monkeypatch.setenv("CC", compiler)
    with pytest.warns(UserWarning, match="its source and no binary"):
        fitted("hrk").export(tmp_path / "2.fmu")
    assert zipfile.ZipFile(tmp_path / "2.fmu").namelist()[1:] == ["sources/model_2_model.c", "sources/model_2.c"]


REFUSED = {
    "with neighbours": lambda: hrk.HRK(X, Y, neighbors=5).fit(),
    "with a batch": lambda: hrk.HRK(X[None], Y[None]).fit(),
    "or an SHP": lambda: fitted("shp"),
    "with a kernel": lambda: hrk.HRK(X, Y, kernel=RBFKernel()).fit(),
    "a trend of your own": lambda: hrk.HRK(X, Y, trend=lambda x: x).fit(),
    "with a Warp as its input_transform": stored("release-0.2.0/warped.model"),
    "other than Standardize and Log": lambda: hrk.HRK(X, Y, outcome_transform=Bilog()).fit(),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_exported_is_refused_and_nothing_is_written(words, tmp_path):
    with pytest.raises(UnsupportedError, match=f"{words}.*model.save"):
        REFUSED[words]().export(tmp_path / "a.c")
    assert not list(tmp_path.iterdir())
