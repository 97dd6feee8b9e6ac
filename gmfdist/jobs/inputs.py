"""The matrices and vectors that jobs name: whether they exist, and a digest of their content."""

from __future__ import annotations

import hashlib
import json
import time
from dataclasses import dataclass
from pathlib import Path

from gmfdist.errors import InputError
from gmfdist.io import rebase, source_file, write_text
from gmfdist.io.detect import canonical
from gmfdist.io.fresh import current_stat
from gmfdist.jobs.job import digest
from gmfdist.jobs.store import load_json

# A file this young could change again within the same tick of its file system's clock.
_SETTLED_NS = 3_000_000_000


@dataclass(frozen=True)
class Source:
    """A matrix or a vector that a job names, with the digest of its content."""

    text: str
    """The name as the user wrote it."""
    location: str
    """The name in a form that is valid from any working directory."""
    digest: str
    stamp: str | None
    """The file's size and modification time at submission, or None for a generated source."""

    def check_unchanged(self) -> None:
        """Raise ``InputError`` if the file has changed since the jobs were submitted.

        A result must never be stored under the digest of content that it was not computed from.
        """
        file = source_file(self.location)
        if file is not None and _stamp(file) != self.stamp:
            raise InputError(f"{self.text} has changed since the jobs were submitted; submit them again")


def _stamp(file: Path) -> str:
    """Return the file's size and modification time, which are the same on every node that mounts it."""
    found = current_stat(file)
    return f"{found.st_size} {found.st_mtime_ns}"


def check_source(role: str, text: str, format: str | None, folder: Path) -> None:
    """Refuse an unknown format, a malformed source, or a generated one that does not fit its ``role``."""
    canonical(format)
    if source_file(rebase(text, folder)) is None and text.startswith("gallery") != (role == "matrix"):
        raise InputError(f"{text} is not a {role}")


class Inputs:
    """The digests of the jobs' sources.

    A file's digest is kept in ``cache`` while nothing touches the file.
    """

    def __init__(self, folder: Path, cache: Path) -> None:
        self._folder, self._cache = folder, cache
        self._remembered = load_json(cache)
        self._sources: dict[str, Source] = {}

    def source(self, text: str) -> Source:
        if text not in self._sources:
            location = rebase(text, self._folder)
            if (file := source_file(location)) is None:
                self._sources[text] = Source(text, location, digest(text), None)
            else:
                try:
                    stamp, content = _stamp(file), self._content(file)
                except OSError as error:
                    raise InputError(f"cannot read {file}: {error.strerror}") from None
                array_name = location.rpartition(file.name)[2]
                self._sources[text] = Source(text, location, digest(content, file.suffix, array_name), stamp)
        return self._sources[text]

    def _content(self, file: Path) -> str:
        """Return the SHA-256 of the file, from the cache if the file has not been touched since."""
        found = current_stat(file)
        seen = f"{found.st_ino} {found.st_size} {found.st_mtime_ns} {found.st_ctime_ns} "
        if (known := str(self._remembered.get(str(file)))).startswith(seen):
            return known.removeprefix(seen)
        settled = time.time_ns() - found.st_ctime_ns > _SETTLED_NS
        with file.open("rb") as stream:
            content = hashlib.file_digest(stream, "sha256").hexdigest()
        if settled:
            self._remembered[str(file)] = seen + content
        return content

    def save(self) -> None:
        write_text(self._cache, json.dumps(self._remembered))
