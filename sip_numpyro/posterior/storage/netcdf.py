"""Versioned netCDF files with a checksum, written atomically and without pickle."""

import hashlib
import importlib
import io
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...system import files

FORMAT_VERSIONS = {"posterior": 4, "checkpoint": 4}


class Saved(NamedTuple):
    groups: dict[str, xr.Dataset]
    metadata: dict[str, Any]
    version: int


def digest(*arrays: Any) -> str:
    checksum = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        checksum.update(f"{array.dtype}{array.shape}".encode())
        checksum.update(array.ravel().view(np.uint8).data)
    return checksum.hexdigest()


def _checksum(groups: Mapping[str, xr.Dataset], metadata: str) -> str:
    arrays = (
        groups[group][name].values for group in sorted(groups) for name in sorted(map(str, groups[group]))
    )
    return digest(np.frombuffer(metadata.encode(), np.uint8), *arrays)


def safe_names(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """For each site, a name that netCDF accepts and that no dimension has. Most keep their own."""
    names = sorted(names)
    used, safe = {*taken}, {}
    for name in names:
        new = re.sub(r"[/\x00-\x1f]|^\.?$|^\.\.$", "_", name)
        while new in used or (new != name and new in names):
            new += "_"
        used.add(new)
        safe[name] = new
    return safe


def require_netcdf() -> None:
    for name in ("h5py", "h5netcdf"):
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise ImportError(
                f"Posteriors and checkpoints need the package {name}, which cannot be imported: {error}. "
                f"Run pip install {name}."
            ) from error


def write(path: Path, kind: str, groups: Mapping[str, xr.Dataset], metadata: Mapping[str, Any]) -> None:
    require_netcdf()
    text = json.dumps(metadata)
    attrs = {
        "sip_numpyro_format": FORMAT_VERSIONS[kind],
        "kind": kind,
        "metadata": text,
        "sha256": _checksum(groups, text),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    # Padding compresses to nothing.
    packed = {"compression": "gzip", "compression_opts": 1}
    encoding = {f"/{name}": {v: packed for v in group if group[v].size} for name, group in groups.items()}
    # HDF5 crashes the process if a write fails, as on a full disk, so it writes only to memory.
    tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf", encoding=encoding)
    with files.replacing(path) as draft:
        draft.write_bytes(content.getbuffer())


def read(path: Path, kind: str) -> Saved:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    require_netcdf()
    unreadable = f"{path} is damaged, or is not a sip_numpyro {kind}. Restore it, or use another path."
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            attrs = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version, found, text, checksum = (
            attrs[n] for n in ("sip_numpyro_format", "kind", "metadata", "sha256")
        )
    except PermissionError as error:
        raise files.refusal(path, "read") from error
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage through many types
        raise ValueError(unreadable) from error
    if version > FORMAT_VERSIONS.get(found, 0):
        raise ValueError(
            f"{path} has format {version}, newer than this sip_numpyro reads. Upgrade the package."
        )
    if found != kind:
        raise ValueError(
            f"{path} holds a {found}, not a {kind}. Posteriors are for sip.load, checkpoints for fit."
        )
    if checksum != _checksum(groups, text):
        raise ValueError(unreadable)
    return Saved(groups, json.loads(text), int(version))
