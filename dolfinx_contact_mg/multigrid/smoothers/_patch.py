"""The smoother for any list of patches."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ...algebra._parallel import Halo, Layout
from ...algebra._sparse import Matrix, fetch_rows
from ...kernels import _patches
from ...kernels._convert import RawCsr
from ...kernels._patches import Diagonals, Factors, Limits, Patches
from .._box import Box
from ._gauss_seidel import on_step

_PIVOT_FLOOR = 1e-14
# Saddle points are factored without pivoting, which this share of the diagonal makes safe.
_SADDLE_SHIFT = 1e-7


class PatchSmoother:
    """Solves the problem of each patch in turn, exactly and within bounds. Its use is collective.

    Ranks take turns on the patches that couple with another rank's. So a sweep is multiplicative on
    any number of ranks: it never raises an energy, and keeps a stress free of divergence.
    `families` are lists of patches with global dofs, to be swept one after the other.
    """

    def __init__(self, families: Sequence[Patches]) -> None:
        self._families = [_Family(patches) for patches in families]
        self._matrix: Matrix
        self._magnitudes: NDArray
        self._fixed: NDArray
        self._robin: float

    def use(self, matrix: Matrix, magnitudes: NDArray, fixed: NDArray, robin: float) -> None:
        """Set the matrix, the dofs to leave alone, and the share of the diagonal added on rims."""
        self._matrix, self._magnitudes, self._fixed, self._robin = matrix, magnitudes, fixed, robin

    def refresh(self, nodes: NDArray) -> None:
        """Read the matrix again. The next sweep finds the patches whose rows have changed."""
        for family in self._families:
            family.matrix = None

    def forward(self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int) -> None:
        self._correct(x, residual, box, sweeps, 1)

    def reverse(self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int) -> None:
        self._correct(x, residual, box, sweeps, -1)

    def _correct(
        self, x: NDArray, residual: NDArray, box: Box | None, sweeps: int, sense: int
    ) -> None:
        on_step(self._matrix, partial(self._smooth, sweeps=sweeps, sense=sense), x, residual, box)

    def backward(self, x: NDArray, rhs: NDArray, box: Box | None, sweeps: int) -> None:
        self._smooth(x, rhs, box, sweeps, -1)

    def _smooth(self, x: NDArray, rhs: NDArray, box: Box | None, sweeps: int, sense: int) -> None:
        fixed = self._fixed.copy()
        if box:
            fixed[box.pinned] = True
        for family in self._families:
            family.prepare(self._matrix, self._magnitudes, fixed, self._robin)
            family.load(rhs, box)
        for _ in range(sweeps):
            for family in self._families[::sense]:
                family.sweep(x, sense)


class _Family:
    """One list of patches with its factors, in the numbering of a halo that has all it reads."""

    def __init__(self, patches: Patches) -> None:
        self._global = patches
        entries, count = len(patches.dofs), len(patches.starts) - 1
        self._factors = Factors(
            np.zeros(entries),
            np.zeros(entries, np.uint16),
            np.zeros(count, np.int64),
            np.zeros(count, np.int64),
            np.empty(0, np.uint8 if np.diff(patches.starts).max(initial=0) < 256 else np.uint16),
            np.empty(0),
        )
        self._used, self._scratch = 0, np.empty(np.diff(patches.starts).max(initial=0))
        self._limits: Limits | None = None
        self.matrix: Matrix | None = None
        self._state: tuple[NDArray, NDArray, float] | None = None
        self._halo: Halo
        self._rows: RawCsr
        self._patches: Patches
        self._turns: list[NDArray]
        self._magnitudes: NDArray
        self._scale: NDArray
        self._checksums: NDArray
        self._fixed: NDArray
        self._rhs: NDArray

    def prepare(self, matrix: Matrix, magnitudes: NDArray, fixed: NDArray, robin: float) -> None:
        """Factor again the patches whose rows or fixed dofs have changed."""
        stale = np.ones(matrix.dofs, bool)
        if matrix is not self.matrix:
            self._read(matrix, magnitudes)
        if self._state is not None and robin == self._state[2]:
            stale = (np.abs(self._checksums - self._state[0]) > 1e-13) | (fixed != self._state[1])
        self._state = self._checksums, fixed, robin
        self._fixed, stale = self._halo.extend(np.column_stack([fixed, stale])).T.copy()
        if len(chosen := np.flatnonzero(_patches.touching(self._patches, stale))):
            self._factor(chosen, robin)

    def load(self, rhs: NDArray, box: Box | None) -> None:
        self._rhs, self._limits = self._halo.extend(rhs), None
        if box:
            lower, upper = self._halo.extend(box.limits.lower), self._halo.extend(box.limits.upper)
            free = ((lower > -np.inf) | (upper < np.inf)) & ~self._fixed
            if (bounded := _patches.touching(self._patches, free)).any():
                floors = _PIVOT_FLOOR * np.abs(self._magnitudes)
                slots = np.full(len(lower), -1, np.int32)
                work = np.empty((3, len(self._scratch) + 4, len(self._scratch)))
                self._limits = Limits(bounded, lower, upper, floors, slots, work)

    def sweep(self, x: NDArray, sense: int) -> None:
        halo, lines = self._halo, len(self._patches.directions)
        relax = _patches.sweep_lines if lines else _patches.sweep
        factors = self._factors.inverses if lines else self._factors
        extended, owned = halo.extend(x), len(x)
        for order in self._turns[::sense]:
            ghosts, order = extended[owned:].copy(), np.ascontiguousarray(order[::sense])
            arguments = factors, self._fixed, self._limits, (extended, self._rhs), self._scratch
            relax(self._rows, self._patches, order, *arguments)
            if halo.layout.comm.size > 1:  # Even an undisturbed patch may write to ghosts.
                extended[owned:][extended[owned:] == ghosts] = np.nan
                halo.reduce(extended, _unless_nan)
                extended[owned:] = halo.gather(extended)
        x[:] = extended[:owned]

    def _read(self, matrix: Matrix, magnitudes: NDArray) -> None:
        layout, rows, dofs = Layout(matrix.comm, matrix.dofs), matrix.to_scipy(), self._global.dofs
        self.matrix, self._halo = matrix, layout.halo_for(dofs)
        starts, columns, values = rows.indptr, rows.indices, rows.data
        if layout.comm.size > 1:
            written, fetched = self._halo.ghosts, fetch_rows(rows, self._halo)
            self._halo = halo = layout.halo_for(written, columns, fetched.indices)
            lengths = np.pad(np.diff(starts), (0, len(halo.ghosts)))
            lengths[halo.to_local(written)] = np.diff(fetched.indptr)
            starts = np.concatenate([[0], np.cumsum(lengths)])
            columns = halo.to_local(np.concatenate([columns, fetched.indices]))
            values = np.concatenate([values, fetched.data])
        starts, columns = (
            part.astype(np.int32, copy=False).view(np.uint32) for part in (starts, columns)
        )
        self._rows = RawCsr(starts, columns, values)
        self._patches = self._global._replace(dofs=self._halo.to_local(dofs).astype(np.uint32))
        self._magnitudes = self._halo.extend(magnitudes)
        self._turns = _take_turns(self._rows, self._patches, self._halo)
        if self._state is None:
            self._scale = np.abs(magnitudes + (magnitudes == 0)) ** -0.5
        probe = np.random.default_rng(0).uniform(0.5, 1, matrix.dofs) * self._scale
        matrix.multiply(probe, image := np.empty_like(probe))
        self._checksums = image * self._scale

    def _factor(self, chosen: NDArray, robin: float) -> None:
        if len(self._patches.directions):
            inverses = self._factors.inverses
            _patches.factor_lines(self._rows, self._patches, chosen, self._fixed, inverses)
            return
        sizes = self._magnitudes
        shifts = _SADDLE_SHIFT * sizes * (saddle := sizes.min() < 0)
        if saddle and not self._used:  # These solves are inexact anyway, and bound by memory.
            self._factors = self._factors._replace(values=np.empty(0, np.float32))
        diagonals = Diagonals(shifts, robin * sizes, _PIVOT_FLOOR * np.abs(sizes))
        entries, start = np.diff(self._patches.starts), self._used
        done = 0
        while True:
            arguments = self._fixed, diagonals, self._factors, self._used
            count, self._used = _patches.factor(
                self._rows, self._patches, chosen[done:], *arguments
            )
            done += count
            if done == len(chosen):
                break
            # The patches so far tell how much the others will need.
            rate = (self._used - start) / max(entries[chosen[:done]].sum(), 1)
            more = 1.2 * rate * entries[chosen[done:]].sum() + 4 * entries[chosen[done]] ** 2
            self._grow(self._used + int(more + 0.05 * self._used))
        if len(self._factors.values) > 1.02 * self._used:
            for array in (self._factors.rows, self._factors.values):
                array.resize(self._used, refcheck=False)

    def _grow(self, size: int) -> None:
        """Make room, which takes no memory until it is written."""
        rows, values = (np.empty(size, part.dtype) for part in self._factors[-2:])
        rows[: self._used], values[: self._used] = (a[: self._used] for a in self._factors[-2:])
        self._factors = self._factors._replace(rows=rows, values=values)


def _unless_nan(old: NDArray, new: NDArray) -> NDArray:
    return np.where(np.isnan(new), old, new)


def _take_turns(rows: RawCsr, patches: Patches, halo: Halo) -> list[NDArray]:
    """Return the patches that no other rank disturbs, then this rank's patches for each turn."""
    comm, count = halo.layout.comm, len(patches.starts) - 1
    if comm.size == 1:
        return [np.arange(count)]
    writes = np.zeros(halo.size, bool)
    writes[patches.dofs] = True
    writers = halo.extend(halo.reduce(writes.astype(np.int32)))
    pattern = (
        np.ones(len(rows.columns), bool),
        rows.columns.view(np.int32),
        rows.starts.view(np.int32),
    )
    foreign = writers > writes
    disturbed = _patches.touching(
        patches, foreign | scipy.sparse.csr_array(pattern, (halo.size,) * 2) @ foreign
    )
    # Ranks that use the dofs of one owner are rivals, and get different turns.
    owners = {comm.rank, *np.unique(halo.layout.owners(halo.ghosts)).tolist()}
    taken: list[set[int]] = []
    mine = 0
    for rank, used in enumerate(comm.allgather(owners)):
        turn = next((k for k, others in enumerate(taken) if not others & used), len(taken))
        taken[turn : turn + 1] = [used.union(*taken[turn : turn + 1])]
        mine = turn if rank == comm.rank else mine
    turns = [np.flatnonzero(disturbed & (turn == mine)) for turn in range(len(taken))]
    return [np.flatnonzero(~disturbed), *turns]
