"""A few members that were computed together, and the bytes that keep them."""

import hashlib
import io
import json
import zipfile
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from discretizations.core.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Chunk:
    """Each array has a row for each member, which is NaN from where the member stopped.

    `failures` has the cause for each member that failed. The `accidents` among them may go better another time:
    memory ran out, a worker died, or the user's function raised an error.
    """

    members: Indices
    arrays: dict[str, Array] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    accidents: set[int] = field(default_factory=set)

    def settled(self) -> "Chunk":
        """The members that would come out the same again, and so are worth keeping."""
        kept = ~np.isin(self.members, list(self.accidents))
        arrays = {name: values[kept] for name, values in self.arrays.items()}
        failures = {member: cause for member, cause in self.failures.items() if member not in self.accidents}
        return Chunk(self.members[kept], arrays, failures, self.notes)

    def seal(self, store: str) -> str:
        """A checksum of all that the chunk holds, and of the store that it was computed for."""
        checksum = hashlib.sha256(json.dumps([store, self.members.tolist(), self.failures, self.notes]).encode())
        for name, values in sorted(self.arrays.items()):
            checksum.update(repr((name, values.shape)).encode())
            checksum.update(values.astype("<f8").tobytes())
        return checksum.hexdigest()


def encoded(chunk: Chunk, store: str) -> bytes:
    """The chunk as an .npz file, sealed for the store of this name."""
    entries: dict[str, Any] = {
        "members": chunk.members,
        "remarks": json.dumps([chunk.failures, chunk.notes]),
        "seal": chunk.seal(store),
        **chunk.arrays,
    }
    content = io.BytesIO()
    np.savez(content, **entries)
    return content.getvalue()


def decoded(content: bytes) -> tuple[Chunk, str | None] | None:
    """The chunk and its seal, which the first release did not write. None if the file is damaged."""
    try:
        if not _is_whole_archive(content):
            return None
        with np.load(io.BytesIO(content)) as file:
            arrays = dict(file)
        members = arrays.pop("members")
        failures, notes = json.loads(str(arrays.pop("remarks")))
        seal = str(arrays.pop("seal")) if "seal" in arrays else None
        return Chunk(members, arrays, {int(member): cause for member, cause in failures.items()}, notes), seal
    except Exception:  # one flipped bit can raise nearly any error, in zipfile, zlib or NumPy
        return None


def _is_whole_archive(content: bytes) -> bool:
    """Whether each entry passes its CRC and none is lost, which `zipfile` does not notice by itself."""
    declared = int.from_bytes(content[-12:-10], "little")  # the count of entries, in the record that ends a zip file
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return archive.testzip() is None and len(archive.namelist()) == declared
