"""An append-only file of JSON records, one to a line, each with a checksum."""

import json
import os
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from hrk_torch.inputs.arrays.checks import check_version
from hrk_torch.support.files import replacing, sync_folder

FORMAT = "hrk_torch.journal"
VERSION = 4
Record = dict[str, Any]


def _checksum(record: Record) -> int:
    return zlib.crc32(json.dumps(record).encode())


def _encode(record: Record) -> bytes:
    return json.dumps({**record, "crc": _checksum(record)}, allow_nan=False).encode() + b"\n"


def _decode(line: bytes) -> Record | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    return record if isinstance(record, dict) and record.pop("crc", None) == _checksum(record) else None


class Journal:
    """The one writer of a journal. The operating system frees its lock when the process ends, however it ends.

    Args:
        path: The file, which is created if it is missing or empty.
        header: The first record of a new file.
        check: Takes the records of an old file, and raises if they do not suit. The file is then untouched.
    """

    def __init__(self, path: str | os.PathLike[str], header: Record, check: Callable[[list[Record]], None]) -> None:
        self.path = Path(path).resolve()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise FileNotFoundError(f"Cannot keep a journal at {self.path}. Name a file in a folder that exists.")
        self._lock = FileLock(f"{self.path}.lock", thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise RuntimeError(
                f"Another campaign is writing to {self.path}. Stop that process, or call close() on that campaign."
            ) from None
        try:
            self.header = self._open({"format": FORMAT, "version": VERSION, **header}, check)
        except BaseException:
            self.close()
            raise

    def _open(self, header: Record, check: Callable[[list[Record]], None]) -> Record:
        contents = self.path.read_bytes() if self.path.exists() else b""
        *lines, tail = contents.split(b"\n")
        self._size = len(contents) - len(tail)
        opening = _encode(header).partition(b",")[0]
        whole_tail = _decode(tail)
        if not lines and not whole_tail and tail[: len(opening)] == opening[: len(tail)]:  # nothing was ever written
            self._write(0, _encode(header))
            sync_folder(self.path.parent)
            return header

        self._check_format((lines or [tail])[0])
        records = []
        for number, line in enumerate(lines, 1):
            if (record := _decode(line)) is None:
                raise ValueError(
                    f"Line {number} of {self.path} is damaged. Restore the file, or delete that line from a copy."
                )
            records.append(record)
        records += [whole_tail] if whole_tail else []
        check(records)
        if tail:
            if not whole_tail:
                warnings.warn(f"The last line of {self.path} is torn, as after a crash, and was dropped.", stacklevel=5)
                self._write(self._size, b"")
            else:
                self._write(self._size + len(tail), b"\n")
        return records[0]

    def _check_format(self, line: bytes) -> None:
        try:
            first = json.loads(line)
        except ValueError:
            first = None
        if not isinstance(first, dict) or first.get("format") != FORMAT:
            raise ValueError(
                f"{self.path} is not a campaign's journal, or its first line is damaged. Pass another path."
            )
        check_version(self.path, first.get("version"), VERSION)

    def _check_in_place(self) -> None:
        if not self._lock.is_locked:
            raise RuntimeError(f"The campaign at {self.path} is closed. Open it again with Campaign(..., path=...).")
        if self._size and (not self.path.exists() or self.path.stat().st_size < self._size):
            raise RuntimeError(f"{self.path} was removed or cut short while in use. Put it back, then try again.")

    def append(self, records: list[Record]) -> None:
        """Add records, and return once they are on the disk."""
        self._check_in_place()
        if records and self.header["version"] < VERSION:  # every record of an earlier version is one of this
            self._amend_header({"version": VERSION})
        self._write(self._size, b"".join(map(_encode, records)))

    def _amend_header(self, fields: Record) -> None:
        """Add fields to the first record. The file is replaced whole, so a crash leaves the old one or the new."""
        contents = _encode(self.header | fields) + self.path.read_bytes()[: self._size].partition(b"\n")[2]
        with replacing(self.path) as draft:
            draft.write_bytes(contents)
        self.header = self.header | fields
        self._size = len(contents)

    def _write(self, position: int, data: bytes) -> None:
        """Write after the last whole record, over anything that a failed write left behind."""
        with open(self.path, "ab") as file:
            file.truncate(position)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        self._size = position + len(data)

    def close(self) -> None:
        """Let another writer open the file."""
        self._lock.release()
