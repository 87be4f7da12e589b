"""Reads the large arrays of a result file, and checks what it reads."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parswsh.errors import InputError
from parswsh.storage.header import Header, explained, open_hdf5, stamp_of
from parswsh.storage.tables import Slab, Table, as_bytes

#: A row is checked in runs of this many pieces, so that checking it takes little memory.
_PIECES_AT_ONCE = 256


class DamageError(InputError):
    """What is in the file is not what its header vouches for."""


class Reader:
    """An open file. Nothing here is collective, and HDF5 is asked only if the file has been repacked."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path = path
        self._header = header
        with explained(path), contextlib.ExitStack() as opened:
            self._raw = opened.enter_context(path.open("rb"))
            self._repacked = None if header.offsets else opened.enter_context(open_hdf5(path))
            self._opened = opened.pop_all()

    def __enter__(self) -> Reader:
        return self

    def __exit__(self, *exception: object) -> None:
        self._opened.close()

    @property
    def replaced(self) -> bool:
        """Whether this may be another file than the one that the header came from."""
        return stamp_of(self._raw.fileno()) != self._header.stamp

    def read(self, table: Table, row: int, index: int, pieces: range) -> NDArray[Any]:
        """Some pieces of one slab of a row. Raises DamageError unless they pass their checksums."""
        slab = table.slabs[index]
        with explained(self._path):
            part = self._fetch(slab, table.corner(row, slab), pieces)
        if part is not None:
            stored = self._header.columns.get(table.checksums)
            if stored is None or slab.checksums(part, pieces) == stored[row, table.place(index, pieces)].tolist():
                return part
        raise DamageError(
            f"{self._path} is damaged, or was copied while it was written: {slab.dataset}[{row}] fails its "
            "checksum. Copy it again from its source, or mend it by running its case with --resume."
        )

    def _fetch(self, slab: Slab, corner: tuple[int, ...], pieces: range) -> NDArray[Any] | None:
        """The pieces as they are in the file, or None if they cannot be had."""
        part = np.empty(slab.shape(pieces), slab.dtype)
        span = slab.span(pieces)
        if not part.size:
            return part
        if self._repacked:
            try:
                part[...] = self._repacked[slab.dataset][*corner, span]
            except OSError as error:
                if "filter returned failure" not in str(error):
                    raise
                return None
            return part
        shape, _ = self._header.tables.large[slab.dataset]
        first = (*corner, span.start, *[0] * len(slab.trailing))
        self._raw.seek(self._header.offsets[slab.dataset] + part.itemsize * int(np.ravel_multi_index(first, shape)))
        return part if self._raw.readinto(as_bytes(part)) == part.nbytes else None

    def row(self, table: Table, row: int, shares: Sequence[range]) -> list[NDArray[Any]]:
        """A rank's parts of as many slabs as it gives shares of."""
        return [self.read(table, row, index, pieces) for index, pieces in enumerate(shares)]

    def is_intact(self, table: Table, row: int, shares: Sequence[range] | None = None) -> bool:
        """Whether these shares of a row, by default all of it, pass their checksums."""
        if table.checksums not in self._header.columns:
            return True
        try:
            for index, pieces in enumerate(shares or [slab.pieces for slab in table.slabs]):
                for first in range(0, len(pieces), _PIECES_AT_ONCE):
                    self.read(table, row, index, pieces[first : first + _PIECES_AT_ONCE])
        except DamageError:
            return False
        return True
