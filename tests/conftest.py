import pytest
import torch
from botorch.acquisition.multi_objective import logei
from hypothesis import settings

import hrk_torch as hrk
from tests.helpers import FAR_FRAME_OF, FRAMES, few_candidates

torch.set_num_threads(1)
logei._load_attempted = True  # BoTorch would take half a minute to compile a C++ form of its own criterion
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def held_choices(monkeypatch):
    """Leave sites out at the fitted parameters. Cross-validating, as any summary or file does, takes five more fits."""
    monkeypatch.setattr(hrk.Emulator, "is_cross_validated", False)


@pytest.fixture
def quick_fits():
    """Let an Emulator try few candidates, where the test is about what uses the model."""
    with few_candidates():
        yield


@pytest.fixture(params=FRAMES)
def frame(request):
    return FRAMES[request.param]


def pytest_addoption(parser):
    parser.addoption("--every-frame", action="store_true", help="run the tests marked one_far_frame in all the frames")
    parser.addoption("--device", help="make every tensor there, such as on cuda. It serves the contract tests")


def pytest_configure(config):
    if device := config.getoption("--device"):
        torch.set_default_device(device)


def pytest_collection_modifyitems(config, items):
    """Give each case of a marked test the frame of its model."""

    def is_kept(item):
        if config.getoption("--every-frame") or not item.get_closest_marker("one_far_frame"):
            return True
        return item.callspec.params["frame"] == FAR_FRAME_OF[item.callspec.params["name"]]

    items[:] = filter(is_kept, items)
