import subprocess
import sys

import pytest
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

import hrk_torch as hrk
from tests.helpers import design

pytestmark = pytest.mark.filterwarnings("ignore")  # Ax's own deprecations


def bowl(point):
    return (point["a"] - 3) ** 2 + (point["b"] - 6) ** 2


def client_with(model_options=None, model=hrk.HRK, **options):
    client = Client(random_seed=0)
    client.configure_experiment(
        [RangeParameterConfig(name=name, bounds=(0, 10), parameter_type="float") for name in "ab"]
    )
    client.configure_optimization(objective="-loss")
    surrogate = SurrogateSpec(model_configs=[ModelConfig(botorch_model_class=model, model_options=model_options or {})])
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={"surrogate_spec": surrogate, **options},
        generator_gen_kwargs={"model_gen_options": {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 128}}},
    )
    strategy = GenerationStrategy(name="HRK", nodes=[GenerationNode(name="HRK", generator_specs=[spec])])
    client.set_generation_strategy(strategy)
    for a, b in (10 * design(12)).tolist():
        client.complete_trial(client.attach_trial({"a": a, "b": b}), {"loss": bowl({"a": a, "b": b})})
    return client, strategy


def next_points(steps, **options):
    client, strategy = client_with(**options)
    points = [point for _ in range(steps) for point in client.get_next_trials(1).values()]
    assert isinstance(strategy.adapter.generator.surrogate.model, options.get("model", hrk.HRK))
    return points


@pytest.mark.parametrize(
    "options",
    [{}, {"botorch_acqf_class": hrk.ExpectedImprovement}, {"model": hrk.Emulator}],
    ids=["default", "ours", "emulator"],
)
def test_ax_minimises_with_hrk(options):
    assert bowl(next_points(1, **options)[0]) < 0.5


@pytest.mark.parametrize(
    "criterion",
    [
        hrk.ALM,
        hrk.IMSPE,
        hrk.ContourSUR,
        hrk.MaxContourUncertainty,
        hrk.MaxEmpiricalError,
        hrk.TargetedMSE,
        hrk.IntegratedContourUncertainty,
    ],
)
def test_ax_builds_each_criterion_and_passes_pending_points(criterion):
    options = {} if criterion in (hrk.ALM, hrk.IMSPE) else {"threshold": 0.0}
    first, second = next_points(2, botorch_acqf_class=criterion, botorch_acqf_options=options)
    assert first != second


def test_model_options_reach_the_model_and_the_client_is_stored(tmp_path):
    client, strategy = client_with({"noise": "constant"}, botorch_acqf_class=hrk.ExpectedImprovement)
    client.get_next_trials(1)
    assert "noise=constant" in repr(strategy.adapter.generator.surrogate.model)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    script = f"""
import sys, hrk_torch
assert "ax" not in sys.modules
from ax.api.client import Client
assert Client.load_from_json_file({path!r}).get_next_trials(1)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
