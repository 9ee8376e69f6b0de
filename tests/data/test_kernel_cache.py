import errno
import importlib
import sys

import numba
import pytest

from inp_lightning.data import kernel_cache
from inp_lightning.data.kernel_cache import UncachedKernels

KERNEL = """
from inp_lightning.data.kernel_cache import cached_njit
from kernels.middle import FACTOR

@cached_njit()
def scaled(x):
    return FACTOR * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import a kernel as a new process would, after setting a constant two imports away from it."""
    package = tmp_path / "kernels"
    package.mkdir()
    (package / "kernel.py").write_text(KERNEL)
    (package / "middle.py").write_text("from kernels.constants import FACTOR")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == "kernels"]:
            del sys.modules[name]
        kernel_cache._stamp.cache_clear()
        kernel_cache._say_uncached.cache_clear()

    def start(factor=2):
        forget()
        (package / "constants.py").write_text(f"FACTOR = {factor}")
        return importlib.import_module("kernels.kernel").scaled

    yield start
    forget()


def test_a_second_start_compiles_nothing_and_an_edit_elsewhere_is_seen(start):
    assert start()(5) == 10
    again = start()
    assert (again(5), again(0.5)) == (10, 1.0)
    assert [str(signature[0]) for signature in again.stats.cache_hits] == ["int64"]
    assert start(factor=3)(5) == 15


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-99], lambda b: b[:999] + b"?!" + b[1001:]])
def test_a_damaged_file_is_replaced(start, tmp_path, damage):
    start()(5)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    mending = start()
    assert mending(5) == 10
    assert not mending.stats.cache_hits
    mended = start()
    assert mended(5) == 10
    assert mended.stats.cache_hits


def test_a_full_disk_is_named_and_stops_nothing(start, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.warns(UncachedKernels, match="__pycache__: No space left"):
        assert start()(5) == 10


def test_nor_does_an_install_with_nowhere_to_write(start, tmp_path, monkeypatch):
    (tmp_path / "kernels" / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "kernels" / "__pycache__"))
    with pytest.warns(UncachedKernels, match="NUMBA_CACHE_DIR"):
        assert start()(5) == 10


def test_no_kernel_of_the_package_uses_numbas_own_cache(request):
    sources = (request.config.rootpath / "inp_lightning").rglob("*.py")
    assert [path.name for path in sources if "cache=True" in path.read_text()] == ["kernel_cache.py"]
