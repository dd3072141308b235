import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
import safetensors
import torch
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import Log10
from gpytorch.kernels import RBFKernel
from hypothesis import given
from hypothesis import strategies as st

import hrk_torch as hrk
from hrk_torch.modules import FeatureKernel
from tests.helpers import DATA, MODELS, box, close, data, design, fitted, reference, same_predictions, surface

X, Y = data("hrk")
POINTS = design(4, seed=3)


def round_trip(model, **own):
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder) / "model.pt")
        assert [path.name for path in Path(folder).iterdir()] == ["model.pt"]
        return hrk.load(Path(folder) / "model.pt", **own)


@given(
    name=st.sampled_from(["ordinary", "hrk", "shp", "hetgp", "homtp"]),
    batch=st.sampled_from([(), (2,)]),
    outputs=st.integers(1, 2),
    trend=st.sampled_from(["zero", "linear"]),
    lengthscale=st.sampled_from([None, 0.3]),
    extra=st.integers(0, 2),
)
def test_any_model_comes_back_whole(name, batch, outputs, trend, lengthscale, extra):
    X, Y = data(name)
    Y = torch.cat([Y, Y.square()], -1)[:, :outputs].expand(*batch, -1, -1)
    model = MODELS[name](X, Y, trend=trend, lengthscale=lengthscale).fit()
    new = design(2, seed=6)[:extra]
    model = model.condition_on_observations(new, surface(new).expand(*batch, -1, outputs))
    loaded = round_trip(model)
    same_predictions(loaded, model, POINTS, 1e-4)
    assert repr(loaded).split("scale=")[0] == repr(model).split("scale=")[0]


def test_botorchs_transforms_and_known_noise_are_stored():
    chain = ChainedOutcomeTransform(log=Log(), standardize=Standardize(1))
    for inputs in (Warp(2, [1], bounds=box(2)), Normalize(2, indices=[1]), Log10([0]), None):
        model = hrk.HRK(X, Y.exp(), 0.01 * Y.exp(), inputs, chain).fit()
        same_predictions(round_trip(model), model, POINTS)
    updated = model.condition_on_observations(POINTS[:1], [[1.0]])
    same_predictions(round_trip(updated), updated, POINTS)


def test_the_users_own_parts_are_asked_for():
    def parts():
        kernel = FeatureKernel(torch.nn.Linear(2, 2).requires_grad_(False), RBFKernel())
        return {"kernel": kernel, "trend": lambda x: x[..., :1], "outcome_transform": Bilog()}

    model = hrk.HRK(X, Y + 2, **parts()).fit()
    with pytest.raises(ValueError, match=r"load\(path, kernel=\.\.\., outcome_transform=\.\.\., trend=\.\.\.\)"):
        round_trip(model)
    same_predictions(round_trip(model, **parts()), model, POINTS)


class Payload:
    def __reduce__(self):
        return print, ("code ran",)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path, capsys):
    path = tmp_path / "model.pt"
    fitted("hrk").save(path)
    new, old = path.read_bytes(), (DATA / "release-0.1.0" / "hrk.pt").read_bytes()
    for whole, part in ((new, X.numpy().tobytes()[:32]), (new, b"constant"), (old, b"constant")):
        at = whole.index(part)
        for damaged in (b"", whole[: len(whole) // 2], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="truncated, damaged"):
                hrk.load(path)
    path.write_bytes(new.replace(b'"version":"4"', b'"version":"5"'))
    with pytest.raises(ValueError, match="Upgrade"):
        hrk.load(path)
    for other, message in (
        ({"a": 1}, "not written by"),
        (Payload(), "not a saved model"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            hrk.load(path)
    assert not capsys.readouterr().out


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model.pt"
    fitted("hrk").save(path)

    def full_disk(draft, contents):
        draft.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(OSError, match="No space"):
        fitted("ordinary").save(path)
    assert list(tmp_path.iterdir()) == [path]
    same_predictions(hrk.load(path), fitted("hrk"), POINTS)


STORED = {
    "hrk": [5.30977635, 0.000360751549, 0.0],
    "hettp": [-0.141064692, 0.0995694549, 0.0471393388],
    "shp": [-0.0816336304, 0.0804321812, 0.0],
    "known": [-0.109070764, 0.091469918, 0.0999999989],
}  # the mean, sd and noise sd at the centre of the runs


@pytest.mark.parametrize("name", STORED)
def test_files_of_format_1_still_open(name):
    model = hrk.load(DATA / f"model-v1-{name}.pt")
    prediction = model.predict(model.dataset.X.mean(0))
    close(
        torch.cat([prediction.mean, prediction.variance.sqrt(), prediction.noise_variance.sqrt()]), STORED[name], 1e-5
    )


def test_numpy_values_among_the_options_are_stored():
    options = {"kernel": np.str_("matern52"), "trend": np.str_("linear"), "nugget": np.float32(1e-6)}
    transforms = {"outcome_transform": Standardize(np.int64(1), min_stdv=np.float64(1e-9))}
    for model in (
        hrk.HRK(X, Y, noise=np.str_("constant"), shrinkage=np.float64(2), bend=np.True_, **options, **transforms),
        hrk.SHP(X, Y, predictor=np.str_("linear"), draws=np.int64(8), tau=np.float64(0.5), **options),
    ):
        same_predictions(round_trip(model.fit()), model, POINTS)


def test_a_model_that_could_not_be_read_back_does_not_replace_the_old_file(tmp_path):
    fitted("hrk").save(path := tmp_path / "model.pt")
    model = hrk.HRK(X, Y)
    model.shrinkage = Payload()
    with pytest.raises(ValueError, match="left as it was"):
        model.save(path)
    same_predictions(hrk.load(path), fitted("hrk"), POINTS)


@pytest.mark.skipif(os.name != "posix", reason="only POSIX syncs folders")
def test_the_file_and_then_its_folder_are_synced(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append(os.fstat(handle).st_ino))
    fitted("hrk").save(tmp_path / "model.pt")
    assert synced == [(tmp_path / "model.pt").stat().st_ino, tmp_path.stat().st_ino]


def test_a_file_is_plain_safetensors_and_json(tmp_path):
    fitted("hrk").save(tmp_path / "model")
    with safetensors.safe_open(tmp_path / "model", "numpy") as file:
        assert json.loads(file.metadata()["contents"])["model"] == "HeteroskedasticRationalKriging"
        close(file.get_tensor("/runs/X"), X, 0)


@pytest.mark.parametrize("name", ["emulator", "noisy-emulator", "hrk"])
def test_files_of_format_2_still_open(name):
    recorded = json.loads((DATA / "model-v2.json").read_text())[name]
    prediction = hrk.load(DATA / f"model-v2-{name}.model").predict(recorded["points"])
    for field, values in recorded["predictions"].items():
        close(getattr(prediction, field), values, 1e-5)


@pytest.mark.parametrize(
    ("new_name", "message"),
    [("from_the_future/novelty_", r"part\(s\) 'from_the_future'.*Upgrade"), ("bent/novelty_", "form that.*Upgrade")],
)
def test_a_state_with_a_part_that_this_version_does_not_know_is_refused(new_name, message):
    state = fitted("emulator").state_dict()
    name = list(fitted("emulator").choices().candidates)[-1]
    model = hrk.Emulator(X, Y)
    with pytest.raises(ValueError, match=message):
        model.load_state_dict({key.replace(f".{name}/", f".{new_name}"): value for key, value in state.items()})
    with pytest.raises(ValueError, match="do not add up to 1"):
        model.load_state_dict({key: value for key, value in state.items() if f".{name}/" not in key})


def test_a_file_says_what_it_needs(monkeypatch):
    monkeypatch.setattr(hrk.Emulator, "stored_needs", lambda model: ["gradient observations"])
    with pytest.raises(ValueError, match="needs the gradient observations, which this version does not know"):
        round_trip(fitted("emulator"))


def test_a_file_of_format_3_still_opens():
    model, expected = hrk.load(DATA / "model-v3-emulator.model"), reference("model-v3")
    prediction = model.predict(expected["points"])
    close(prediction.mean, expected["mean"], 1e-6)
    close(torch.cat(prediction.interval(observation_noise=True)), expected["interval"], 1e-6)
    assert "wear is -9999 in row(s) 4" in " ".join(repr(model).split())


def test_a_file_with_gradients_and_a_fidelity_still_opens():
    model, expected = hrk.load(DATA / "model-v3-further.model"), reference("model-v3-further")
    prediction = model.predict(expected["points"])
    close(prediction.mean, expected["mean"], 1e-6)
    close(torch.cat(prediction.interval()), expected["interval"], 1e-6)


def test_a_file_with_the_sizes_of_a_fidelitys_levels_still_opens():
    model, expected = hrk.load(DATA / "model-v3-sizes.model"), reference("model-v3-sizes")
    prediction = model.predict(expected["points"])
    close(prediction.mean, expected["mean"], 1e-6)
    close(torch.cat(prediction.interval()), expected["interval"], 1e-6)
