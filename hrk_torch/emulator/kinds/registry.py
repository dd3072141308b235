"""The kinds of output, by the names that files hold. An output is of the first that suits it, or else is ordinary."""

from hrk_torch.emulator.kinds.base import Kind
from hrk_torch.emulator.kinds.binary import Binary
from hrk_torch.emulator.kinds.clipped import Clipped
from hrk_torch.emulator.kinds.scattered import Scattered

KINDS: dict[str, type[Kind]] = {kind.name: kind for kind in (Binary, Scattered, Clipped)}
