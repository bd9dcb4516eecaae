"""A folder of finished chunks, from which a sweep resumes. It belongs to the first sweep that claims it."""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from discretizations.core.errors import InputError, warn
from nsa_ode.io import atomically
from nsa_ode.studies.sweep import store_v01
from nsa_ode.studies.sweep.cache_key import CacheKey
from nsa_ode.studies.sweep.job import Chunk, Job

_INDEX = "sweep.json"
_LATER_INDEX = "resumed.json"  # in a store of version 0.1, the index of the sweep that took it up
_CHUNKS = "chunk-*.npz"
_REMEDY = "Choose another store, or delete this one."


class Store:
    """Opening a store claims it for the job, or refuses it as another sweep's.

    `backend` is the one that the store was begun with, which "auto" must go on using.
    """

    def __init__(self, folder: Path, job: Job) -> None:
        self._folder, self._job = folder, job
        self.notes: list[str] = []
        holds_chunks = any(folder.glob(_CHUNKS))  # looked at first, since another sweep writes its index before them
        if folder.is_file() or (holds_chunks and not (folder / _INDEX).exists()):
            raise InputError(f"{folder} is in use, but is not the store of a sweep. Choose another folder.")
        identity = CacheKey.of(job)
        ours = {"identity": identity.as_json(), "backend": job.backend, "name": uuid.uuid4().hex}
        with self._reading():
            index = _claimed(folder / _INDEX, ours)
            self._is_released = store_v01.is_v01_index(index)
            if self._is_released:
                self._refuse(store_v01.differences(index, job) or self._other_minimum())
                index = _claimed(folder / _LATER_INDEX, ours | {"backend": index["backend"]})
            self._refuse(identity.differences(CacheKey(**index["identity"]), job.base))
            self.backend: str = index["backend"]
            self._name: str = index["name"]
        if self._is_released:
            self.notes.append(warn(store_v01.WARNING.format(folder=folder)))

    def chunks(self) -> Iterator[Chunk]:
        """The finished chunks. One that is damaged, or was computed for another store, is passed over."""
        for chunk, seal in self._files():
            if seal == chunk.seal(self._name):
                yield chunk
            elif seal is None and self._is_released:
                yield store_v01.usable_part(chunk, self._job)

    def add(self, chunk: Chunk) -> None:
        settled = chunk.settled()
        if len(settled.members):
            with atomically(self._folder / f"chunk-{settled.members[0]:07d}.npz") as scratch:
                scratch.write_bytes(encode_chunk(settled, self._name))

    def _files(self) -> Iterator[tuple[Chunk, str | None]]:
        for path in sorted(self._folder.glob(_CHUNKS)):
            try:
                found = decode_chunk(path.read_bytes())
            except OSError:
                continue
            if found is not None:
                yield found

    def _other_minimum(self) -> list[str]:
        unsealed = (chunk for chunk, seal in self._files() if seal is None)
        return ["the problem's f⋆"] if any(store_v01.has_other_minimum(chunk, self._job) for chunk in unsealed) else []

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            cause = ", ".join(differences)
            raise InputError(f"The store {self._folder} is from a sweep with different settings ({cause}). {_REMEDY}")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self._folder / _INDEX} is damaged. {_REMEDY}") from error


def _claimed(path: Path, ours: dict[str, Any]) -> dict[str, Any]:
    """The index at `path`, which is ours if there was none. Of two sweeps that try at once, just one writes it."""
    if not path.exists():
        text = json.dumps(ours, indent=1)
        draft = path.with_name(f".{ours['name']}.json")
        with atomically(draft) as scratch:
            scratch.write_text(text, encoding="utf-8")
        try:
            os.link(draft, path)  # unlike a rename, this never replaces a file, and shows it whole or not at all
        except FileExistsError:
            pass
        except OSError:  # no hard links here: a rival who reads too early is refused, which is safe
            with suppress(FileExistsError), path.open("x", encoding="utf-8") as file:
                file.write(text)
        finally:
            draft.unlink()
    index: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    return index


def encode_chunk(chunk: Chunk, store: str) -> bytes:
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


def decode_chunk(content: bytes) -> tuple[Chunk, str | None] | None:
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
