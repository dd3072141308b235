"""Heteroskedastic rational kriging and its relatives, for GPyTorch and BoTorch."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from wrapt import when_imported

if TYPE_CHECKING:
    from hrk_torch._public import *  # noqa: F403


def _imported(name: str) -> ModuleType:
    """Import a module. Python would take a dependency's AttributeError for a name that we lack, and hide it."""
    try:
        return import_module(name)
    except AttributeError as error:
        raise ImportError(
            f"hrk_torch could not import its dependencies: {error}. Their versions may not suit one another. Run "
            "`pip check`, or install hrk_torch again."
        ) from error


def __getattr__(name: str) -> Any:
    """Import the package on first use: that takes seconds, which the command's help should not."""
    if name == "__version__":
        return import_module("importlib.metadata").version("hrk_torch")
    if name == "sklearn":
        return _imported("hrk_torch.sklearn")
    if name == "__all__" or not name.startswith("_"):
        public = _imported("hrk_torch._public")
        globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module 'hrk_torch' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))


@when_imported("ax.storage.botorch_modular_registry")  # importing Ax ourselves would cost everyone seconds
def _register_with_ax(registry: Any) -> None:
    import_module("hrk_torch.acquisition.ax").register_for_storage(registry)
