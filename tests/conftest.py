import pytest
import torch
from hypothesis import settings

from tests.helpers import FRAMES

torch.set_num_threads(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=FRAMES)
def frame(request):
    return FRAMES[request.param]
