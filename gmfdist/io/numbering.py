"""Numbering a graph's nodes from 0 without any rank holding all their ids. Collective."""

from __future__ import annotations

import numpy as np

from gmfdist.io.exchange import owner_of, scatter
from gmfdist.parallel import Comm
from gmfdist.parallel.comm import start_of


def number_integers(ids: np.ndarray, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Number this rank's ids, which are sorted and distinct, by their places among the ids of all ranks.

    Return those numbers, and this rank's share of all the ids in order. The method is a sample sort, in which
    each rank owns a range of ids.
    """
    if comm.size == 1:
        return np.arange(len(ids)), ids
    sample = np.sort(np.concatenate(comm.allgather(ids[:: len(ids) // 256 + 1])))
    bounds = (
        sample[len(sample) * np.arange(1, comm.size) // comm.size] if len(sample) else np.zeros(comm.size - 1)
    )
    asked = comm.alltoall(np.split(ids, np.searchsorted(ids, bounds)))
    owned = np.unique(np.concatenate(asked))
    first, _ = start_of(len(owned), comm)
    return np.concatenate(comm.alltoall([first + np.searchsorted(owned, some) for some in asked])), owned


def number_names(names: np.ndarray, places: np.ndarray, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Number this rank's names in the order of their first appearance in the whole file.

    ``places`` says where this rank first saw each name, and must increase. Return the numbers, and this
    rank's share of all the names in order. A name's hash picks the rank that finds its earliest place.
    """
    if comm.size == 1:
        return np.arange(len(names)), names
    owners = np.fromiter((owner_of(name, comm) for name in names), np.int64, len(names))
    sent = [np.flatnonzero(owners == rank) for rank in range(comm.size)]
    asked = comm.alltoall([(names[some], places[some]) for some in sent])
    earliest: dict[str, int] = {}
    for their_names, their_places in asked:
        for name, place in zip(their_names, their_places.tolist(), strict=True):
            earliest[name] = min(place, earliest.get(name, place))
    owned = sorted(earliest, key=earliest.__getitem__)
    owned_numbers, share = number_integers(np.array([earliest[name] for name in owned], np.int64), comm)
    number_of = dict(zip(owned, owned_numbers.tolist(), strict=True))
    numbers = np.empty(len(names), np.int64)
    answers = comm.alltoall([[number_of[name] for name in their_names] for their_names, _ in asked])
    for some, answer in zip(sent, answers, strict=True):
        numbers[some] = answer
    return numbers, scatter(owned_numbers, np.array(owned, object), len(share), comm)
