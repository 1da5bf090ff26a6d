"""Versioned netCDF files with a checksum, written atomically and without pickle."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

FORMAT_VERSION = 1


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


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder. Give the name of a file, such as {path / 'posterior.nc'}."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it.")


def write(path: Path, kind: str, groups: Mapping[str, xr.Dataset], metadata: Mapping[str, Any]) -> None:
    check_writable(path)
    text = json.dumps(metadata)
    attrs = {
        "sip_numpyro_format": FORMAT_VERSION,
        "kind": kind,
        "metadata": text,
        "sha256": _checksum(groups, text),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    # Padding compresses to nothing.
    packed = {"compression": "gzip", "compression_opts": 1}
    encoding = {f"/{name}": {v: packed for v in group if group[v].size} for name, group in groups.items()}
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        tree.to_netcdf(draft, engine="h5netcdf", encoding=encoding)
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path, kind: str) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    unreadable = f"{path} is damaged, or is not a sip_numpyro {kind}. Restore it, or use another path."
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            attrs = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version, found, text, checksum = (
            attrs[n] for n in ("sip_numpyro_format", "kind", "metadata", "sha256")
        )
    except Exception as error:  # HDF5 reports damage through many types
        raise ValueError(unreadable) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {version}, newer than this sip_numpyro reads. Upgrade the package."
        )
    if found != kind:
        raise ValueError(
            f"{path} holds a {found}, not a {kind}. Posteriors are for sip.load, checkpoints for fit."
        )
    if checksum != _checksum(groups, text):
        raise ValueError(unreadable)
    return groups, json.loads(text)
