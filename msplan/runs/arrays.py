"""Many small arrays in one npz file, which has one long vector for each type of number.

JSON refers to an array as `{"type": "float64", "start": 120, "shape": [3, 2]}`. Several arrays of
one shape are the first of them, with the places that are `varying`, the distinct `rows` of numbers
for those places, and `which` row each array has.
"""

import io
import math
import zipfile
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.runs.parts import content_key, distinct
from msplan.validation import MAX_NUMBERS

Reference = dict[str, Any]
_NUMERIC = {"b": "bool", "i": "int", "u": "uint", "f": "float"}


def require(holds: Any, wanted: str) -> None:
    if not holds:
        raise ValueError(f"it lacks {wanted}")


class Packer:
    """Equal arrays are stored once."""

    def __init__(self) -> None:
        self._starts: dict[tuple[np.dtype, bytes], int] = {}
        self._lengths: Counter[np.dtype] = Counter()

    def put(self, values: Any, dtype: Any = None) -> Reference:
        array = np.asarray(values, dtype)
        if array.dtype.kind not in _NUMERIC:
            raise TypeError(f"a run holds only arrays of numbers, not of {array.dtype}")
        key = array.dtype, array.tobytes()
        if key not in self._starts:
            self._starts[key] = self._lengths[array.dtype]
            self._lengths[array.dtype] += array.size
        return {"type": _type_name(array.dtype), "start": self._starts[key], "shape": array.shape}

    def put_optional(self, values: Any, dtype: Any = None) -> Reference | None:
        return None if values is None else self.put(values, dtype)

    def put_each(self, arrays: Sequence[Floats]) -> Reference:
        """Arrays of floats, all of one shape."""
        reference = self.put(arrays[0], float)
        if len(set(map(id, arrays))) == 1:
            return reference
        firsts, which = distinct(map(content_key, arrays))
        rows = np.array([arrays[at] for at in firsts], float).reshape(len(firsts), -1)
        bits = rows.view(np.int64)  # As floats, NaN would differ from itself.
        if not len(varying := np.flatnonzero((bits != bits[0]).any(axis=0))):
            return reference
        return reference | {
            "varying": self.put(varying, np.int64),
            "rows": self.put(rows[:, varying]),
            "which": self.put(which, np.int32),
        }

    def put_matrices(self, matrices: Sequence[sparse.csr_array]) -> dict[str, Any]:
        """They differ only in their values."""
        matrix = matrices[0]
        return {
            "columns": matrix.shape[1],
            "row_starts": self.put(matrix.indptr, np.int64),
            "column_indices": self.put(matrix.indices, np.int64),
            "values": self.put_each([one.data for one in matrices]),
        }

    def to_npz(self) -> bytes:
        pieces = defaultdict(list)
        for dtype, content in self._starts:
            pieces[dtype].append(content)
        vectors: Any = {
            _type_name(dtype): np.frombuffer(b"".join(parts), dtype)
            for dtype, parts in pieces.items()
        }
        file = io.BytesIO()
        np.savez(file, **vectors)
        return file.getvalue()


def _type_name(dtype: np.dtype) -> str:
    return f"{_NUMERIC[dtype.kind]}{8 * dtype.itemsize}"


class Unpacker:
    """The arrays of an npz file. It raises `ValueError` for what does not fit.

    Arrays that were stored once come back as views of the same memory, unless `copies` is set.
    """

    def __init__(self, npz: bytes, *, copies: bool = False) -> None:
        self._copies = copies
        self._allowance = len(npz) + MAX_NUMBERS
        with zipfile.ZipFile(io.BytesIO(npz)) as archive:
            members = archive.infolist()
            compressed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
            if compressed or sum(member.file_size for member in members) > len(npz):
                raise ValueError("its arrays are compressed, which those of a run never are")
            self._vectors = {
                member.filename.removesuffix(".npy"): _vector(archive.read(member))
                for member in members
            }

    def add(self, values: Any, dtype: Any) -> Reference:
        """Hold an array as if it had been in the file."""
        array, name = np.asarray(values, dtype), f"added {len(self._vectors)}"
        self._vectors[name] = array.ravel()
        return {"type": name, "start": 0, "shape": array.shape}

    def take(self, reference: Reference, dtype: Any = None, shape: Any = None) -> Any:
        vector, start = self._vectors[reference["type"]], reference["start"]
        size = math.prod(map(int, reference["shape"]))
        if not 0 <= start <= start + size <= len(vector) or max([0, *reference["shape"]]) > 2**40:
            raise ValueError("an array lies outside its file")
        array = vector[start : start + size].reshape(reference["shape"])
        if dtype is not None and array.dtype != dtype:
            raise ValueError(f"an array holds {array.dtype}, not {np.dtype(dtype)}")
        if shape is not None and not _fits(array.shape, shape):
            raise ValueError(f"an array has shape {array.shape}, not {shape}")
        if not self._copies:
            return array
        self.spend(size)
        return array.copy()

    def spend(self, numbers: int) -> None:
        """Count memory that is about to be taken, so that a small file cannot ask for all."""
        self._allowance -= numbers
        if self._allowance < 0:
            raise ValueError("its arrays hold far more numbers than its files")

    def take_optional(self, reference: Reference | None, dtype: Any, shape: Any = None) -> Any:
        return None if reference is None else self.take(reference, dtype, shape)

    def take_each(self, reference: Reference, count: int, shape: Any) -> list[Floats]:
        """What `put_each` was given. Equal arrays are one object."""
        first = self.take(reference, float, shape)
        if "varying" not in reference:
            return [first] * count
        varying = self.take(reference["varying"], np.int64, (None,))
        rows = self.take(reference["rows"], float, (None, len(varying)))
        self.spend(len(rows) * max(first.size, 1))
        whole = np.tile(first.ravel(), (len(rows), 1))
        whole[:, varying] = rows
        return self.pick(list(whole.reshape(len(rows), *first.shape)), reference["which"], count)

    def pick(self, choices: Sequence[Any], reference: Reference, count: int) -> list[Any]:
        """The choices that an array of `count` numbers names."""
        which = self.take(reference, np.int32, (count,))
        require(((which >= 0) & (which < len(choices))).all(), "an entry that it refers to")
        return list(map(choices.__getitem__, which.tolist()))

    def take_matrices(self, content: dict[str, Any], count: int) -> list[sparse.csr_array]:
        """They share their indices."""
        starts = self.take(content["row_starts"], np.int64, (None,))
        indices = self.take(content["column_indices"], np.int64, (None,))
        values = self.take_each(content["values"], count, indices.shape)
        columns = content["columns"]
        # scipy's compiled routines trust these.
        ordered = (
            starts[0] == 0 and starts[-1] == len(indices) and (starts[1:] >= starts[:-1]).all()
        )
        if not ordered or not ((indices >= 0) & (indices < columns)).all():
            raise ValueError("a sparse matrix has entries outside itself")
        first = sparse.csr_array((values[0], indices, starts), (len(starts) - 1, columns))
        return [first, *(_with_values(first, numbers) for numbers in values[1:])]


def _with_values(matrix: sparse.csr_array, values: Floats) -> sparse.csr_array:
    twin = object.__new__(type(matrix))  # scipy's constructor takes thirty times as long.
    twin.__dict__ = vars(matrix) | {"data": values}
    return twin


def _fits(shape: tuple[int, ...], wanted: tuple[int | None, ...]) -> bool:
    pairs = zip(shape, wanted, strict=False)
    return len(shape) == len(wanted) and all(due in (None, found) for found, due in pairs)


def _vector(npy: bytes) -> np.ndarray:
    # Not np.load, which allocates whatever the header asks for.
    file = io.BytesIO(npy)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in _NUMERIC:
        raise ValueError(f"an array holds {dtype}, not numbers")
    vector = np.frombuffer(npy, dtype, offset=file.tell()).reshape(shape).ravel()
    return vector.astype(dtype.newbyteorder("="))
