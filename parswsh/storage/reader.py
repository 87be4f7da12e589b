"""Reads the large arrays of a result file, and checks what it reads."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parswsh.errors import InputError
from parswsh.storage.header import Header, explained, open_hdf5, stamp_of
from parswsh.storage.tables import Block, Table

_PIECES_AT_ONCE = 256


class DamageError(InputError):
    """What is in the file is not what its header vouches for."""


class Reader:
    """An open file. Nothing here is collective, and HDF5 is asked only if the file has been repacked."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path, self._header, self._shapes = path, header, header.tables.large()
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
        """Some pieces of one block of a row. Raises DamageError unless they pass their checksums."""
        block, checksums = table.blocks[index], self._header.columns.get(table.checksums)
        with explained(self._path):
            part = self._fetch(block, row, pieces)
        if part is None or (
            checksums is not None
            and block.checksums(part, pieces) != checksums[row, table.place(index, pieces)].tolist()
        ):
            raise DamageError(
                f"{self._path} is damaged, or was copied while it was written: {block.dataset}[{row}] fails its "
                "checksum. Copy it again from its source, or mend it by running its case with --resume."
            )
        return part

    def _fetch(self, block: Block, row: int, pieces: range) -> NDArray[Any] | None:
        part, span = np.empty(block.shape(pieces), block.dtype), block.span(pieces)
        if not part.size:
            return part
        if self._repacked:
            try:
                part[...] = self._repacked[block.dataset][row, *block.inner, span]
            except OSError as error:
                if "filter returned failure" not in str(error):
                    raise
                return None
            return part
        corner = (row, *block.inner, span.start, *[0] * len(block.trailing))
        item = int(np.ravel_multi_index(corner, self._shapes[block.dataset][0]))
        self._raw.seek(self._header.offsets[block.dataset] + part.itemsize * item)
        return part if self._raw.readinto(part.reshape(-1).view("u1").data) == part.nbytes else None

    def row(self, table: Table, row: int, shares: Sequence[range]) -> list[NDArray[Any]]:
        """A rank's parts of as many blocks as it gives shares of."""
        return [self.read(table, row, index, pieces) for index, pieces in enumerate(shares)]

    def is_sound(self, table: Table, row: int, shares: Sequence[range] | None = None) -> bool:
        """Whether these shares of a row, by default all of it, pass their checksums."""
        if table.checksums not in self._header.columns:
            return True
        try:
            for index, pieces in enumerate(shares or [block.pieces for block in table.blocks]):
                for first in range(0, len(pieces), _PIECES_AT_ONCE):
                    self.read(table, row, index, pieces[first : first + _PIECES_AT_ONCE])
        except DamageError:
            return False
        return True


def row_bytes(table: Table) -> int:
    return sum(np.dtype(block.dtype).itemsize * math.prod(block.shape(block.pieces)) for block in table.blocks)
