"""The tables of the field benchmark, from its records."""

from collections import defaultdict
from statistics import fmean, geometric_mean, median

TOL = 1e-8
FLOOR = 0.05
"""Shorter times count as this."""
FIELDS = ("converged", "reason", "lower_end", "steps", "factorizations", "error_bound")


def _seconds(record):
    return max(record["seconds"], FLOOR)


def _ratio(record):
    return _seconds(record) / max(record["against"], FLOOR)


def _judged(record):
    return "error" in record and record["doubt"] <= TOL / 10


def _wrong(record):
    return record["converged"] and record.get("error", 0) > TOL + 3 * record.get("doubt", 0)


def _grouped(records, *names):
    groups = defaultdict(list)
    for record in records:
        groups[tuple(str(record[name]) for name in names)].append(record)
    return groups


def _cases(records):
    """Of the vectors of each case, the one of median time."""
    groups = _grouped(records, "matrix", "engine", "case").values()
    return [sorted(group, key=_seconds)[len(group) // 2] for group in groups]


def _spread(records):
    """The most that another b changes the time."""
    groups = _grouped(records, "matrix", "engine", "case").values()
    return max(max(map(_seconds, group)) / min(map(_seconds, group)) for group in groups)


def _cell(records, before):
    if not records:
        return ""
    cases, missed = _cases(records), sorted({r["reason"] for r in records if not r["converged"]})
    if records[0]["problem"] == "polar":
        text = f"{median(map(_seconds, cases)):.2g} s"
        text += f" ({median(map(_seconds, _cases(before))):.2g})" if before else ""
    else:
        text = f"{geometric_mean(map(_ratio, cases)):.2f}, {max(map(_ratio, cases)):.2f}"
    return ", ".join([text, *missed, *["assumed"] * any(r.get("lower_end") == "assumed" for r in records)])


def _by_matrix(records, before):
    engines = list(dict.fromkeys(record["engine"] for record in records))
    columns = [(kinds, engine) for kinds in (["tikhonov"], ["dense", "polar"]) for engine in engines]
    print("| matrix | " + " | ".join(f"{kinds[-1]}, {engine}" for kinds, engine in columns) + " |")
    print("|---" * (1 + len(columns)) + "|")
    for (name,), own in _grouped(records, "matrix").items():
        cells = [
            _cell(
                *(
                    [
                        r
                        for r in some
                        if r["matrix"] == name and r["problem"] in kinds and r["engine"] == engine
                    ]
                    for some in (own, before)
                )
            )
            for kinds, engine in columns
        ]
        print(f"| `{name}`{'*' * own[0]['held_out']} | {' | '.join(cells)} |")


def _figure(records, before):
    cases = _cases(records)
    if records[0]["problem"] != "polar":
        return f"geometric mean {geometric_mean(map(_ratio, cases)):.2f}, most {max(map(_ratio, cases)):.2f}"
    now, then = (_grouped(_cases(some), "matrix", "engine", "case") for some in (records, before))
    if not (both := [key for key in now if key in then]):
        return f"mean {fmean(map(_seconds, cases)):.3g} s"
    means = [fmean(_seconds(times[key][0]) for key in both) for times in (now, then)]
    return f"mean {means[0]:.3g} s against {means[1]:.3g} s"


def show(records, before):
    """Returns whether any result was wrong."""
    _by_matrix(records, before)
    print("\n| problem | engine | time | held out | converged | assumed | checked | wrong | another b |")
    print("|---" * 9 + "|")
    for (problem, engine), own in sorted(_grouped(records, "problem", "engine").items()):
        good, held = [r for r in own if r["converged"]], [r for r in own if r["held_out"]]
        cells = (
            *(problem, engine, _figure(own, before), _figure(held, before) if held else ""),
            f"{len(good)} of {len(own)}",
            sum(r["lower_end"] == "assumed" for r in good),
            *(sum(map(test, good)) for test in (_judged, _wrong)),
            f"{_spread(own):.1f}",
        )
        print(f"| {' | '.join(map(str, cells))} |")
    return any(map(_wrong, records))
