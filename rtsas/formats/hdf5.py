"""Reads HDF5 fields as h5py and MATLAB write them, and says what is wrong in one line. Writes our own whole."""

import difflib
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rtsas import __version__, errors
from rtsas.arrays import Floats, Samples
from rtsas.errors import InputError

MAX_SMALL_FIELD = 1 << 22  # values, for a field that is read whole


def open_file(path: Path) -> h5py.File:
    try:
        with path.open("rb"):
            pass
        return h5py.File(path, "r")
    except OSError as error:
        if "truncated file" in str(error):
            raise InputError("is cut off: the file is shorter than its header says") from None
        if "unable to lock" in str(error).lower():
            raise InputError("is open for writing in another program") from None
        if error.errno:
            raise InputError(f"cannot be read: {error.strerror}") from None
        cause = "is damaged or cut off" if h5py.is_hdf5(path) else "is not a survey: it is not an HDF5 file"
        raise InputError(cause) from None


@contextmanager
def naming(prefix: object) -> Iterator[None]:
    """As `errors.naming`, and also for damage, which h5py reports with errors of many kinds."""
    with errors.naming(prefix):
        try:
            yield
        except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"is damaged or cut off ({error})") from None


def _label(group: h5py.Group, name: str) -> str:
    return f"{group.name}/{name}".lstrip("/")


def _missing(label: str, name: str, present: Any) -> InputError:
    close = difflib.get_close_matches(name.lower(), {str(key).lower(): 0 for key in present}, n=1, cutoff=0.8)
    found = [key for key in present if str(key).lower() in close]
    return InputError(f"{label} is missing" + (f" (there is a {found[0]})" if found else ""))


def subgroup(parent: h5py.Group, name: str) -> h5py.Group:
    if name not in parent:
        raise _missing(_label(parent, name), name, parent)
    if not isinstance(parent[name], h5py.Group):
        raise InputError(f"{_label(parent, name)} must be a group")
    return parent[name]


def dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    if name not in group:
        raise _missing(_label(group, name), name, group)
    found = group[name]
    if not isinstance(found, h5py.Dataset) or found.shape is None or number_type(found).kind not in "iufc":
        raise InputError(f"{_label(group, name)} must be an array of numbers")
    return found


def number_type(data: h5py.Dataset) -> np.dtype[Any]:
    """The type that `read` gives. MATLAB stores a complex number as a record of `real` and `imag`."""
    return np.dtype(np.complex64) if data.dtype.names == ("real", "imag") else data.dtype.newbyteorder("=")


def read(data: h5py.Dataset, where: Any = ()) -> Samples:
    try:
        values = np.asarray(data[where])
    except OSError:
        at = f" at index {where}" if isinstance(where, int) else ""
        raise InputError(f"{data.name.lstrip('/')} is damaged{at}, or compressed in a way that h5py lacks") from None
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return values.astype(number_type(data), copy=False)


def small(group: h5py.Group, name: str) -> Samples:
    """A whole dataset."""
    data = dataset(group, name)
    if data.size > MAX_SMALL_FIELD:
        raise InputError(f"{_label(group, name)} has {data.size} values; the limit is {MAX_SMALL_FIELD}")
    return read(data)


def small_reals(group: h5py.Group, name: str) -> Floats:
    values = small(group, name)
    if values.dtype.kind == "c":
        raise InputError(f"{_label(group, name)} must be real")
    return values.astype(np.float64)


def flat(values: Samples) -> Samples:
    """A scalar, a row or a column as a plain vector. Anything else stays as it is."""
    return values.ravel() if values.size == max(values.shape, default=1) else values


def attribute(group: h5py.Group, name: str) -> Any:
    if name not in group.attrs:
        raise _missing(f"attribute {_label(group, name)}", name, group.attrs)
    value = np.asarray(group.attrs[name])
    value = value.item() if value.size == 1 else value.tolist()
    return value.decode(errors="replace").rstrip("\0 ") if isinstance(value, bytes) else value


def number(group: h5py.Group, name: str) -> float:
    value = attribute(group, name)
    if not isinstance(value, int | float) or not np.isfinite(value):
        raise InputError(f"attribute {_label(group, name)} is {value!r:.40}; it must be one number")
    return float(value)


class DatasetColumn:
    """A long dataset of K values, or of K rows of `width`, that is read a stretch at a time."""

    def __init__(self, group: h5py.Group, name: str, width: int = 1) -> None:
        self._data = dataset(group, name)
        self.label = _label(group, name)
        self.width = width
        shape = self._data.shape
        self._lying = width == 1 and len(shape) == 2 and shape[0] == 1
        if not (shape[1:] == (width,) or self._lying or (width == 1 and len(shape) == 1)):
            raise InputError(f"{self.label} has shape {shape}; it must be {'(K,)' if width == 1 else f'(K, {width})'}")
        self.dtype = number_type(self._data)
        if self.dtype.kind == "c":
            raise InputError(f"{self.label} must be real")
        self.length: int = shape[self._lying]

    def stretch(self, start: int, stop: int) -> Samples:
        """(stop - start, width)."""
        where = slice(start, stop)
        return read(self._data, (0, where) if self._lying else where).reshape(-1, self.width)

    def match(self, other: "DatasetColumn") -> "DatasetColumn":
        if self.length != other.length:
            raise InputError(f"{self.label} has {self.length} values, but {other.label} has {other.length}")
        return self


def write_hdf5(
    path: Path, kind: str, version: int, datasets: Mapping[str, Samples], attributes: Mapping[str, object]
) -> None:
    # HDF5 can crash on a full disk, so it writes to memory.
    with h5py.File(whole := io.BytesIO(), "w") as file:
        file.attrs.update(format=kind, version=version, rtsas_version=__version__, **attributes)
        file.update(datasets)
    path.write_bytes(whole.getbuffer())
