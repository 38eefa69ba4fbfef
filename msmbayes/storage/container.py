"""The netCDF file: a JSON document, the arrays that it names, and a format version."""

import errno
import io
import json
import os
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from msmbayes._types import Array
from msmbayes._version import __version__
from msmbayes.errors import StorageError

FORMAT, VERSION = "msmbayes fit", 2

_GROUP, _DOCUMENT = "record", "document"
# No honest file unpacks to more than this many times its size.
_MOST_COMPRESSION = 1100


def write(
    path: str | os.PathLike[str], document: Any, arrays: dict[str, Array], shown: Any = None
) -> None:
    """Write beside the target and then rename, so that no reader ever sees half a file.

    The estimates of the fit ``shown`` are repeated at the top of the file, for other programs.
    """
    target = Path(path).resolve()  # through a link, and not over it
    if not target.parent.is_dir() or target.is_dir():
        raise StorageError(f"Cannot write {os.fspath(path)}: give a file in a folder that exists.")
    content = _undisturbed(_build, document, arrays, shown)
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        partial.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        with partial.open("r+b") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():  # confidential rows stay as private as the file that they replace
            partial.chmod(target.stat().st_mode)
        os.replace(partial, target)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):  # as any `open` would say
            raise
        raise StorageError(
            f"Cannot write {os.fspath(path)} ({error.strerror}); any older file is unchanged. Make "
            f"room for {len(content):,} bytes, or save to another disk."
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def _undisturbed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run on a thread, which Ctrl-C never reaches: in h5py's callbacks it is lost, or fatal."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


def _build(document: Any, arrays: dict[str, Array], shown: Any) -> bytes:
    """Lay out the file in memory, since HDF5 does not survive a write that fails."""
    import h5netcdf

    text, stream = json.dumps(document, allow_nan=False).encode("ascii"), io.BytesIO()
    with h5netcdf.File(stream, "w") as file:
        file.attrs.update(format=FORMAT, format_version=VERSION, written_by=__version__)
        record = file.create_group(_GROUP)
        for name, array in {_DOCUMENT: np.frombuffer(text, np.uint8), **arrays}.items():
            dims = {f"{name}_{axis}": size for axis, size in enumerate(array.shape)}
            record.dimensions.update(dims)
            record.create_variable(
                name, tuple(dims), data=array, compression="gzip", fletcher32=True
            )
        if shown is not None:
            _show(file, shown)
    return stream.getvalue()


def _show(file: Any, fit: Any) -> None:
    import h5py

    names = np.array(list(fit.params.index), dtype=object)
    file.dimensions.update(parameter=len(names), other_parameter=len(names))
    file.create_variable("parameter", ("parameter",), h5py.string_dtype(), names)
    for name in "params", "se", "cov":
        values = getattr(fit, name).to_numpy()
        file.create_variable(name, ("parameter", "other_parameter")[: values.ndim], data=values)


def read(path: str | os.PathLike[str]) -> tuple[int, Any, dict[str, Array]]:
    """Return the format version, the document and the arrays."""
    return _undisturbed(_read, path)


def _read(path: str | os.PathLike[str]) -> tuple[int, Any, dict[str, Array]]:
    import h5py

    name = os.fspath(path)
    foreign = f"{name} is not a fit that msmbayes saved. For a file of data, use read_panel."
    with open(path, "rb") as stream:
        if not b"\x89HDF\r\n\x1a\n".startswith(stream.read(8)):
            raise StorageError(foreign)
        try:
            with h5py.File(stream, "r") as file:
                attributes = {key: _plain(value) for key, value in file.attrs.items()}
                if attributes.get("format") != FORMAT:
                    raise StorageError(foreign)
                version = attributes["format_version"]
                if version > VERSION:
                    raise StorageError(
                        f"{name} has format version {version}, from msmbayes "
                        f"{attributes.get('written_by')}, which is newer than this release reads "
                        f"(up to {VERSION}). Upgrade msmbayes."
                    )
                arrays = _arrays(
                    _member(file, _GROUP), _MOST_COMPRESSION * os.fstat(stream.fileno()).st_size
                )
            return int(version), json.loads(arrays.pop(_DOCUMENT).tobytes()), arrays
        except StorageError:
            raise
        except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
            raise damaged(path, error) from error


def damaged(path: str | os.PathLike[str], cause: Exception) -> StorageError:
    """Word the error for a file that cannot be made sense of."""
    return StorageError(
        f"{os.fspath(path)} is truncated or damaged ({type(cause).__name__}: {cause}). Copy it "
        "again from its source, or save the fit again."
    )


def _plain(value: Any) -> Any:
    value = (
        value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
    )
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _member(group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is missing, or leads outside the file")
    return group[name]


def _arrays(group: Any, room: int) -> dict[str, Array]:
    """Read the variables, which must lie within the file."""
    import h5py

    arrays = {}
    for name in group:
        found = _member(group, name)
        if not isinstance(found, h5py.Dataset) or found.is_scale:
            continue
        room -= found.nbytes
        if found.external or found.is_virtual or found.dtype.kind not in "iuf" or room < 0:
            raise ValueError(f"{name} is not an array that the file holds")
        arrays[name] = found[...]
    return arrays
