"""Reductions over rows that have the same key, on whichever ranks they are."""

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from ._parallel import allreduce, gather_all, send


class ManyKeys:
    """Each key meets on one rank, so none holds them all. Its use is collective."""

    def __init__(self, comm: MPI.Intracomm, keys: NDArray) -> None:
        self._comm, self._ranks = comm, keys % comm.size
        keys, self._senders = send(comm, self._ranks, keys, np.full(len(keys), comm.rank))
        self._order = np.argsort(keys, kind="stable")
        _, self._starts = np.unique(keys[self._order], return_index=True)
        self._groups = np.unique(keys, return_inverse=True)[1]

    def reduce(self, values: NDArray, operation: np.ufunc = np.add) -> NDArray:
        """Return for each row the reduction of all rows with its key."""
        (arrived,), result = send(self._comm, self._ranks, values), np.empty_like(values)
        totals = operation.reduceat(arrived[self._order], self._starts)[self._groups]
        (result[np.argsort(self._ranks, kind="stable")],) = send(self._comm, self._senders, totals)
        return result


class FewKeys:
    """All ranks know all `keys`, sorted. `places` has each row's. Its use is collective."""

    def __init__(self, comm: MPI.Intracomm, keys: NDArray) -> None:
        self._comm, self.keys = comm, np.unique(gather_all(comm, np.unique(keys)))
        self.places = np.searchsorted(self.keys, keys)

    def sum(self, values: NDArray) -> NDArray:
        result = np.zeros((len(self.keys), *values.shape[1:]))
        np.add.at(result, self.places, values.astype(float))
        return allreduce(self._comm, result)

    def mean(self, values: NDArray, weights: NDArray) -> NDArray:
        sums = self.sum((values.T * weights).T)
        return (sums.T / np.maximum(self.sum(weights), np.finfo(float).tiny)).T

    def max(self, values: NDArray) -> NDArray:
        result = np.full((len(self.keys), *values.shape[1:]), -np.inf)
        np.maximum.at(result, self.places, values.astype(float))
        return allreduce(self._comm, result, MPI.MAX)

    def min(self, values: NDArray) -> NDArray:
        return -self.max(-1.0 * values)
