"""Time of reading edges between names, against pyarrow, and of passing over padding: ``make bench-io``.

The reference reads the file with ``pyarrow.csv``, numbers the names by dictionary encoding, and assembles a
CSR matrix. Both run on one thread, in turns, and the best processor time of ``--repeats`` runs counts.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv
import scipy.sparse as sp

from gmfdist.io import read_matrix

STYLES = {
    "commas": (",", "u{}", False),
    "quoted": (",", '"u{}"', False),
    "tabs, weights": ("\t", "u{}", True),
    "blanks": (" ", "u{}", False),
    "accents and spaces, weights": (",", "Zoë {}", True),
}


def by_pyarrow(path, separator):
    options = pyarrow.csv.ReadOptions(use_threads=False), pyarrow.csv.ParseOptions(delimiter=separator)
    table = pyarrow.csv.read_csv(path, *options)
    nodes = pyarrow.chunked_array(table[0].chunks + table[1].chunks).combine_chunks().dictionary_encode()
    weights = table[2].to_numpy() if table.num_columns > 2 else np.ones(len(table))
    ends = nodes.indices.to_numpy().reshape(2, -1)
    return sp.coo_array((weights, ends), (len(nodes.dictionary),) * 2).tocsr()


def by_gmfdist(path, separator=None):
    return read_matrix(path).block.local


def best_times(calls, repeats):
    """Return the least time of each call, and what each returned."""
    seconds, results = np.empty((repeats, len(calls))), {}
    for turn, k in np.ndindex(seconds.shape):
        began = time.process_time()
        results[k] = calls[k][0](*calls[k][1:])
        seconds[turn, k] = time.process_time() - began
    return seconds.min(axis=0), results


def write_edges(path, edges, separator, name, weighted):
    """Random edges, five for each node."""
    rng = np.random.default_rng(0)
    columns = (
        rng.integers(edges // 5, size=(2, edges)).tolist() + [rng.random(edges).round(3).tolist()] * weighted
    )
    line = separator.join([name, name, "{}"][: len(columns)]) + "\n"
    header = separator.join(["source", "target", "weight"][: len(columns)]) + "\n"
    path.write_text(header + "".join(map(line.format, *columns)), "utf-8")


def names(path, sizes, repeats):
    print("| edges | written with | pyarrow | gmfdist | ratio |\n|--:|---|--:|--:|--:|")
    for edges in sizes:
        for style, (separator, name, weighted) in STYLES.items():
            write_edges(path, edges, separator, name, weighted)
            calls = [(read, path, separator) for read in (by_pyarrow, by_gmfdist)]
            (theirs, ours), found = best_times(calls, repeats)
            np.testing.assert_allclose(np.sort(found[0].sum(axis=1)), np.sort(found[1].sum(axis=1)))
            print(
                f"| {edges:,} | {style} | {theirs:.2f} s | {ours:.2f} s | {ours / theirs:.2f} |", flush=True
            )


def padding(folder, lines, repeats):
    """Compare a file of entries with one that has as many lines of padding, around three entries."""
    formats = {
        "Matrix Market": ("%%MatrixMarket matrix coordinate real general\n{0}9 9 {1}\n", "1 2 3.5\n", "%"),
        "edges, integers": ("{0}source,target\n", "1,2\n", "#"),
        "edges, names": ("{0}source,target\n", "ann,bo\n", "#"),
        "dense table": ("{0}", "1.5,2.5\n", "#"),
        "LIBSVM": ("1 1:2.5\n{0}", "1 1:2.5\n", "#"),
    }
    print("\n| format | entries | blank lines | comments |\n|---|--:|--:|--:|")
    for format, (head, entry, mark) in formats.items():
        texts = [head.format("", lines) + entry * lines]
        for line in ("\n", f"{mark} remark\n"):
            texts.append(head.format(line * (lines // 2), 3) + entry * 3 + line * (lines // 2))
        paths = [folder / f"{k}.{'svm' if format == 'LIBSVM' else 'txt'}" for k in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text)
        (entries, *padded), _ = best_times([(by_gmfdist, path) for path in paths], repeats)
        print(
            f"| {format} | {entries:.2f} s | {padded[0] / entries:.2f} | {padded[1] / entries:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, nargs="*", default=[500_000, 5_000_000])
    parser.add_argument("--lines", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        names(Path(folder, "edges.txt"), arguments.edges, arguments.repeats)
        padding(Path(folder), arguments.lines, arguments.repeats)
