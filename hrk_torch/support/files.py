"""Writing files so that they outlast a crash."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path


def sync_folder(folder: Path) -> None:
    """Put a folder's entries on the disk: a new or renamed file is durable only once they are."""
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a draft to write, and move it to `path` if the block ends well. Otherwise the old file stays.

    A symbolic link stays too, and its target is written.
    """
    path = Path(os.path.realpath(path)) if path.is_symlink() else path
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist. Create it first.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".saving-") as folder:
        draft = Path(folder) / path.name
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    sync_folder(path.parent)


def packaged_text(package: str, name: str) -> str:
    """Return a text file that is shipped within one of our packages."""
    return files(package).joinpath(name).read_text("utf-8")
