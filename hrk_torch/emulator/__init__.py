"""`Emulator`, which makes the choices for you. Start at `selection`."""

from hrk_torch.emulator.model import Emulator

__all__ = ["Emulator"]
