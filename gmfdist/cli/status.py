"""``gmfdist status``: the state of a results folder."""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path

from gmfdist.jobs import index, jobfile, status
from gmfdist.jobs.store import DONE, PENDING

_MOST_SHOWN = 10  # Without --all, at most so many jobs are listed.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  gmfdist status results --all\n\n"
    parser.epilog += "exit: 0 all done; 2 not a results folder; 3 some job is not done"
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default="results",
        help="a results folder, or the job file that names it",
    )
    parser.add_argument(
        "--all", action="store_true", help="list every job, not only the first that went wrong"
    )
    parser.add_argument("--json", action="store_true", help="print the index, brought up to date")


def _varying(entries: list[index.Entry]) -> list[str]:
    """Return the names of the options, apart from the poles, that differ between the jobs."""
    options = [entry["options"] for entry in entries]
    names = dict.fromkeys(name for each in options for name in each if name != "poles")
    return [name for name in names if any(each.get(name) != options[0].get(name) for each in options)]


def _line(entry: index.Entry, varying: list[str], folder: Path) -> str:
    job = f"{entry['function']} of {entry['matrix']} on {entry['vector']}, poles {entry['poles']}"
    job += "".join(f", {name} {entry['options'][name]}" for name in varying if name in entry["options"])
    detail = entry["message"] or (entry["out"] and folder / entry["out"])
    return f"{entry['id']}  {entry['status']:<13}  {job}" + (f": {detail}" if detail else "")


def summary(entries: list[index.Entry], index_file: Path, everything: bool = False) -> str:
    """Return a line for each of the first jobs that went wrong, or for ``everything``, and the totals."""
    shown = entries if everything else [entry for entry in entries if entry["status"] not in (DONE, PENDING)]
    varying = _varying(entries)
    lines = [
        _line(entry, varying, index_file.parent) for entry in shown[: None if everything else _MOST_SHOWN]
    ]
    if len(lines) < len(shown):
        lines.append(f"and {len(shown) - len(lines):,} more, which `gmfdist status --all` lists")
    return "\n".join([*lines, f"{index.tally(entry['status'] for entry in entries)} ({index_file})"])


def execute(args: argparse.Namespace) -> int:
    folder: Path = args.folder
    if folder.is_file():
        folder = folder.parent if folder.name == "index.json" else jobfile.read(folder, math.inf).out
    entries = status(folder)
    if args.json:
        print(json.dumps({"schema": index.SCHEMA, "jobs": entries}, indent=2))
    else:
        print(summary(entries, folder / "index.json", args.all))
    return 0 if all(entry["status"] == DONE for entry in entries) else 3
