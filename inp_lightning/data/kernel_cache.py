"""Compiling with Numba, through a cache that can neither stop a study nor serve stale machine code.

Numba's own is keyed on the kernel's file alone, though constants and functions of other files are compiled
into it. It also raises where its folder is read-only or full, and trusts a damaged file.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

from inp_lightning.data.files import write_atomically
from inp_lightning.errors import UserNotice, notify

CHECKSUM_BYTES = 32


class UncachedKernels(UserNotice):
    """Compiled code could not be kept for the next process."""


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(cache=True, **options)`."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel: Any = numba.njit(**options)(function)
        try:
            kernel._cache = _KernelCache(function)
        except (RuntimeError, OSError):
            kernel._cache = _NoCache()
        return kernel

    return decorate


class _NoCache(NullCache):
    def save_overload(self, signature: Any, compiled: Any) -> None:
        _say_uncached("neither the package's folder nor the home folder can be written")


class _KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem = Path(self.cache_path) / self._impl.filename_base
        self._cache_file = _CheckedFiles(stem, _stamp(function.__module__))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _say_uncached(f"{self.cache_path}: {error.strerror}")


class _CheckedFiles:
    """A file for each signature. Its checksum covers the `stamp`, so a stale file counts as a damaged one."""

    def __init__(self, stem: Path, stamp: bytes) -> None:
        self._stem, self._stamp = stem, stamp

    def load(self, key: Any) -> Any:
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
        return pickle.loads(content) if checksum == self._checksum(key, content) else None

    def save(self, key: Any, compiled: Any) -> None:
        content = dumps(compiled)
        write_atomically(self._path(key), self._checksum(key, content) + content)

    def _path(self, key: Any) -> Path:
        signature_and_processor = repr(key[:2]).encode()
        return Path(f"{self._stem}.{hashlib.sha256(signature_and_processor).hexdigest()[:16]}.nbc")

    def _checksum(self, key: Any, content: bytes) -> bytes:
        return hashlib.sha256(self._stamp + repr(key).encode() + content).digest()


@cache
def _stamp(module: str) -> bytes:
    """A digest of the compiler's version, the module, and all that it imports from its own package."""
    package = module.partition(".")[0]
    imports = re.compile(rf"^(?:from|import) ({package}\b[\w.]*)".encode(), re.MULTILINE)
    stamp, modules = hashlib.sha256(f"{numba.__version__} {np.__version__}".encode()), [module]
    for name in modules:
        # A module that is imported further down its importer's file has not been loaded yet.
        if path := getattr(sys.modules.get(name), "__file__", None):
            stamp.update(source := Path(path).read_bytes())
            modules += sorted({found.decode() for found in imports.findall(source)} - set(modules))
    return stamp.digest()


@cache
def _say_uncached(cause: str) -> None:
    notify(
        f"Compiled code cannot be kept ({cause}), so each start compiles it again. "
        "To save that time, set NUMBA_CACHE_DIR to a folder with room.",
        UncachedKernels,
    )
