"""What a broken environment shows."""

import pytest

import hrk_torch


def test_a_dependency_that_fails_to_import_is_named_as_the_cause(monkeypatch):
    def import_module(name):
        raise AttributeError("module 'torch.jit' has no attribute 'script'")

    monkeypatch.setattr(hrk_torch, "import_module", import_module)
    with pytest.raises(ImportError, match=r"could not import its dependencies: .*'script'") as caught:
        hrk_torch.__getattr__("Emulator")
    assert isinstance(caught.value.__cause__, AttributeError)
