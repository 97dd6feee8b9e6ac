"""Seeing at once what another host has done to a shared file system.

An NFS client answers ``stat`` and "no such file" from its cache, for up to a minute. Only when something
is opened must it ask the server (close-to-open consistency, in nfs(5)).
"""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path


def revalidate(folder: Path) -> None:
    """Make the next look into a folder show the names that it holds now."""
    with suppress(OSError):  # The next look will report the error. Windows cannot open a folder at all.
        try:
            os.close(os.open(folder, os.O_RDONLY | getattr(os, "O_DIRECTORY", 0)))
        except FileNotFoundError:
            if folder.parent != folder:  # That the folder is missing may be out of date too.
                revalidate(folder.parent)


def current_stat(file: Path) -> os.stat_result:
    """Return a file's status, opening the file so that an NFS client cannot answer from its cache."""
    with file.open("rb", buffering=0) as opened:
        return os.fstat(opened.fileno())
