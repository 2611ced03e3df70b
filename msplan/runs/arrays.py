"""Many small arrays in one npz file, which has one long vector for each type of number.

JSON refers to an array as `{"type": "float64", "start": 120, "shape": [3, 2]}`.
"""

import io
import math
import zipfile
from collections import Counter, defaultdict
from typing import Any

import numpy as np
from scipy import sparse

from msplan.validation import MAX_NUMBERS

Reference = dict[str, Any]
_NUMERIC = {"b": "bool", "i": "int", "u": "uint", "f": "float"}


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

    def put_matrix(self, matrix: sparse.csr_array) -> dict[str, Any]:
        return {
            "columns": matrix.shape[1],
            "row_starts": self.put(matrix.indptr, np.int64),
            "column_indices": self.put(matrix.indices, np.int64),
            "values": self.put(matrix.data, float),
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
    """Raises `ValueError` for what does not fit. Arrays that were stored once come back as views
    of the same memory, unless `copies` is set."""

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
        self._allowance -= size
        if self._allowance < 0:
            raise ValueError("its arrays hold far more numbers than its files")
        return array.copy()

    def take_optional(self, reference: Reference | None, dtype: Any, shape: Any = None) -> Any:
        return None if reference is None else self.take(reference, dtype, shape)

    def take_matrix(self, content: dict[str, Any]) -> sparse.csr_array:
        starts = self.take(content["row_starts"], np.int64, (None,))
        indices = self.take(content["column_indices"], np.int64, (None,))
        values = self.take(content["values"], float, indices.shape)
        columns = content["columns"]
        # scipy's compiled routines trust these.
        ordered = starts[0] == 0 and starts[-1] == len(values) and (starts[1:] >= starts[:-1]).all()
        if not ordered or not ((indices >= 0) & (indices < columns)).all():
            raise ValueError("a sparse matrix has entries outside itself")
        return sparse.csr_array((values, indices, starts), (len(starts) - 1, columns))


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
