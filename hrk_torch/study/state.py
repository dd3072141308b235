"""What a study's results were made with, as a file beside its journal."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from hrk_torch.inputs.arrays.checks import check_version
from hrk_torch.support.files import replacing

FORMAT = "hrk_torch.study"
VERSION = 2  # of the results folder. Version 1 has no such file
NAME = "study.json"


@dataclass
class State:
    """The program whose runs the journal holds, and how they were read.

    Attributes:
        command: Its words, or None if they are not known.
        files: The SHA-256 of each of its files.
        outputs: The definition of each output.
        tables: For each table of results, the SHA-256 of the last two versions that we wrote.
        tabled: The numbers of the runs that came from `start_from`, or None if they are not known.
    """

    command: list[str] | None = None
    files: dict[str, str] = field(default_factory=dict)
    outputs: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, list[str]] = field(default_factory=dict)
    tabled: list[int] | None = None

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Return the state of a folder of results."""
        path = folder / NAME
        if not path.exists():
            return cls()
        try:
            stored = json.loads(path.read_text("utf-8"))
            version = stored["version"]
            stored.setdefault("tabled", None)
            state = cls(**{name: stored[name] for name in asdict(cls())}) if version == VERSION else cls()
        except (ValueError, LookupError, TypeError, AttributeError):
            raise ValueError(
                f"{path} is damaged. Restore it, or delete it to have the runs' folders checked."
            ) from None
        check_version(path, version, VERSION)
        return state

    def write(self, folder: Path) -> None:
        """Replace the file."""
        with replacing(folder / NAME) as draft:
            draft.write_text(json.dumps({"format": FORMAT, "version": VERSION, **asdict(self)}, indent=1), "utf-8")
