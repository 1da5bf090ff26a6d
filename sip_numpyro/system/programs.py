"""Compiled programs, kept on disk so that a new process neither traces nor compiles them again.

JAX's own cache would spare only the compiling, and only by a change to the user's configuration.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro

from . import files, source
from .optional import optional

MOST_BYTES = 500_000_000
# Each program takes thousands of memory maps, of which Linux allows a process 65,530.
MOST_LOADED = 12
_loaded: dict[str, Any] = {}
# Without either of these, programs are not stored.
serialize_executable = optional("jax.experimental.serialize_executable")
_least_cached_seconds = optional("jax._src.config:persistent_cache_min_compile_time_secs")


def _can_store() -> bool:
    return serialize_executable is not None and _least_cached_seconds is not None


@functools.cache
def _installation() -> bytes:
    """All that a program's machine code depends on, but for its arguments and JAX's settings."""
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = [module.__version__ for module in (jax, jax.lib, np, numpyro)]
    return (
        source.IMPORTED_CODE
        + repr([versions, platform.python_version(), platform.machine(), processor]).encode()
    )


def _chosen_folder() -> Path:
    chosen = jax.config.values.get("jax_compilation_cache_dir")
    if chosen and "://" not in chosen:
        return Path(chosen) / "programs"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sip_numpyro" / "programs"


def _settings() -> list[Any]:
    """JAX's settings, but for those that only say how it caches and logs."""
    settings = sorted(jax.config.values.items())
    return [
        os.environ.get("XLA_FLAGS"),
        *(item for item in settings if not re.search("cache|_log_|logging|platforms", item[0])),
    ]


def cache_folder() -> Path | None:
    """None if caching is switched off, or if others could put a program there."""
    if not jax.config.values.get("jax_enable_compilation_cache", True):
        return None
    try:
        folder = _chosen_folder()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None  # a read-only home costs only time
    private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if private else None


@functools.cache
def _link_linear_algebra(device: Any) -> None:
    """JAX looks LAPACK up when it lowers a factorisation for a CPU, which a loaded program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.device_put(np.ones((1, 1), np.float32), device))


def _read(path: Path, device: Any) -> Any:
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        _link_linear_algebra(device)
        code, inputs, outputs = pickle.loads(content[32:])
        program = serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
        path.touch()
    except Exception:  # absent or unusable, and compiling mends both
        return None
    return program


def _write(path: Path, program: Any) -> None:
    with contextlib.suppress(Exception):  # a program that cannot be kept still runs
        content = pickle.dumps(serialize_executable.serialize(program))
        with files.replacing(path) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
        files.remove_abandoned_drafts(path.parent)
        kept = 0
        for other in sorted(path.parent.glob("*.program"), key=lambda file: -file.stat().st_mtime):
            if (kept := kept + other.stat().st_size) > MOST_BYTES:
                other.unlink()


def _unseen_by_jax_cache() -> contextlib.AbstractContextManager:
    """In this thread JAX's own cache takes no entry, which under a random name nobody could find again."""
    return _least_cached_seconds(float("inf"))


class Program:
    """``function`` for arguments like these. Building it traces, and ``finish`` compiles, in any thread.

    ``identity`` says all that the function depends on besides the package's code and the arguments' shapes.
    """

    def __init__(
        self, function: Callable, arguments: tuple, outputs: Any, identity: str, options: dict | None = None
    ) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        (self._device,) = next(leaf for leaf in leaves if isinstance(leaf, jax.Array)).devices()
        self._outputs = jax.tree.structure(outputs)
        shapes = [
            (jax.tree_util.keystr(path), str(jax.typeof(x)))
            for path, x in jax.tree.leaves_with_path(arguments)
        ]
        device = [self._device.id, self._device.device_kind, self._device.client.platform_version]
        self._name = hashlib.sha256(
            _installation() + repr([identity, shapes, device, _settings()]).encode()
        ).hexdigest()
        folder = cache_folder() if source.code_is_as_imported() and _can_store() else None
        self._path = folder and folder / f"{self._name}.program"
        self._compiled: Any = _loaded.get(self._name) or (self._path and _read(self._path, self._device))

        def flat(*leaves: Any) -> list[Any]:
            return jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))

        # A new name keeps JAX's own cache from answering: what that loads is saved without its machine code.
        flat.__name__ = (
            f"{getattr(function, 'func', function).__name__}_{uuid.uuid4().hex[:8] if folder else ''}"
        )
        self._lowered = None if self._compiled else jax.jit(flat).lower(*leaves)
        self._options = options

    def _compile(self, lowered: Any) -> Any:
        """The options only buy speed, so a compiler that does not know them goes without."""
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if self._options:
                return lowered.compile(self._options)
        return lowered.compile()

    def finish(self) -> "Program":
        if self._lowered is not None:
            with _unseen_by_jax_cache() if self._path else contextlib.nullcontext():
                self._compiled, self._lowered = self._compile(self._lowered), None
            if self._path:
                _write(self._path, self._compiled)
        _loaded.pop(self._name, None)
        _loaded[self._name] = self._compiled
        for name in list(_loaded)[:-MOST_LOADED]:
            _loaded.pop(name, None)
        return self

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self._outputs, self._compiled(*jax.tree.leaves(arguments)))
