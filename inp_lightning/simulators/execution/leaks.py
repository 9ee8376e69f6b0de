"""Finding what a run changes in the user's code's memory, where the next run would start from it.

It costs no run: the objects that the simulator can reach are compared before and after each one.
"""

import gc
import operator
import sys
import zlib
from collections import deque
from contextlib import suppress
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from inp_lightning.simulators.source import is_user_class, is_user_file, is_user_module

MOST_OBJECTS, MOST_ITEMS, MOST_VALUES = 30_000, 100_000, 2_000_000
PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
# A random generator that began anew for each run would give them all the same noise. The rest hold no results.
IGNORED_MODULES = (
    *("random", "numpy", "scipy.stats", "pandas", "numba", "torch", "pathlib", "typing", "inp_lightning"),
    *("logging", "threading", "multiprocessing", "concurrent", "_io", "tqdm", "rich", "matplotlib"),
)
_ABSENT = object()


class Leak(NamedTuple):
    name: str
    """The variable that leads to what changed."""
    spoils_run: bool
    """An earlier run of this process built it, so the run that changed it may have started from leftovers."""


class _Seen(NamedTuple):
    held: Any
    name: str
    content: Any


class Memory:
    """The state of a simulator that has been loaded, and has not yet run."""

    def __init__(self, simulator: Any) -> None:
        self._simulator = simulator
        self._pristine = self._last = self._look()

    def leak(self) -> Leak | None:
        """What has changed since the last call."""
        before, self._last = self._last, self._look()
        leaks = [
            Leak(name, key not in self._pristine)
            for key, old in before.items()
            if key in self._last and (name := _changed(old, self._last[key].content))
        ]
        return max(leaks, key=lambda leak: leak.spoils_run, default=None)

    def _look(self) -> dict[int, _Seen]:
        modules = [module for module in list(sys.modules.values()) if is_user_module(module)]
        waiting = deque((root, "") for root in (self._simulator, *modules))
        seen: dict[int, _Seen] = {}
        while waiting and len(seen) < MOST_OBJECTS:
            value, name = waiting.popleft()
            if id(value) in seen:
                continue
            content = None
            with suppress(Exception):  # an object of the user's may do anything when it is looked at
                content = _content(value)
            seen[id(value)] = _Seen(value, name, content)
            if isinstance(content, dict):
                inner = [(item, _name_of(value, name, key)) for key, item in content.items()]
            else:
                inner = [(item, name) for item in content or () if type(item) not in PLAIN]
            waiting.extend(inner[: max(MOST_OBJECTS - len(waiting), 0)])
        return seen


def _name_of(owner: Any, name: str, attribute: str) -> str:
    return attribute if not name or isinstance(owner, FunctionType | ModuleType) else name


def _content(value: Any) -> dict[str, Any] | list[Any] | None:
    """An object's attributes by name, or a container's items, one level down."""
    kind = type(value)
    if isinstance(value, dict):
        return [len(value), *islice(dict.keys(value), MOST_ITEMS), *islice(dict.values(value), MOST_ITEMS)]
    if isinstance(value, list | tuple | set | deque | bytearray):
        return [len(value), *islice(value, MOST_ITEMS)]
    if isinstance(value, np.ndarray) and not isinstance(value, np.memmap):
        sample = value.flat[:: value.size // MOST_VALUES + 1]
        return sample.tolist() if value.dtype == object else [zlib.crc32(sample.tobytes())]
    if kind.__name__ in ("DataFrame", "Series") and kind.__module__.startswith("pandas"):
        hashes = sys.modules["pandas"].util.hash_pandas_object(value.iloc[:: value.size // MOST_ITEMS + 1])
        return [zlib.crc32(hashes.to_numpy().tobytes())]
    if isinstance(value, MethodType):
        return [value.__self__, value.__func__]
    if kind.__name__ == "partial":
        return [value.func, value.args, value.keywords]
    if kind.__name__ == "_lru_cache_wrapper":
        return _cached_results(value)
    if isinstance(value, FunctionType):
        return _variables(value)
    if isinstance(value, ModuleType | type):
        is_users = is_user_class(value) if isinstance(value, type) else is_user_module(value)
        return _attributes(vars(value)) if is_users else None
    if f"{kind.__module__}.".startswith(tuple(f"{name}." for name in IGNORED_MODULES)):
        return None
    slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
    return _attributes(getattr(value, "__dict__", {}) | slots) | {kind.__name__: kind}


def _attributes(namespace: Any) -> dict[str, Any]:
    return {
        name: item
        for name, item in namespace.items()
        if not isinstance(item, ModuleType) and (not name.startswith("__") or isinstance(item, FunctionType))
    }


def _variables(function: FunctionType) -> dict[str, Any]:
    code, name = function.__code__, function.__name__
    found = _attributes(vars(function)) | {name: vars(function).get("__wrapped__")}
    if is_user_file(code.co_filename):
        # A function that came by value has globals of its own, which belong to no module.
        if function.__globals__ is not getattr(sys.modules.get(function.__module__), "__dict__", None):
            found |= _attributes(function.__globals__)
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                found[variable] = cell.cell_contents
        found[f"a default argument of {name}"] = function.__defaults__
        found[f"a default keyword of {name}"] = function.__kwdefaults__
    return found


def _cached_results(cached: Any) -> dict[str, Any]:
    """What `functools.cache` holds, which it shows to the garbage collector alone."""
    held = [each for each in gc.get_referents(cached) if each is not vars(cached)]
    if cached.cache_info().maxsize is None:
        held = [result for each in held if isinstance(each, dict) for result in each.values()]
    else:
        held = [each for each in held if not _is_index_of_cache(each)]
    return {str(id(each)): each for each in (cached.__wrapped__, *held)}


def _is_index_of_cache(value: Any) -> bool:
    return isinstance(value, dict) and all(type(link).__name__ == "_lru_list_elem" for link in value.values())


def _changed(old: _Seen, new: Any) -> str | None:
    if not isinstance(old.content, dict) or not isinstance(new, dict):
        before, after = old.content or [], new or []
        is_same = len(before) == len(after) and (
            all(map(operator.is_, before, after)) or all(map(_is_same, before, after))
        )
        return None if is_same else old.name or "its state"
    # A library's object may fill in attributes when it is first used.
    is_users = isinstance(old.held, FunctionType | ModuleType | type) or is_user_class(type(old.held))
    for key in old.content | new:
        was, now = old.content.get(key, _ABSENT), new.get(key, _ABSENT)
        if (is_users or not (was is None or was is _ABSENT or now is _ABSENT)) and not _is_same(was, now):
            return _name_of(old.held, old.name, key)
    return None


def _is_same(was: Any, now: Any) -> bool:
    return was is now or (type(was) is type(now) and type(was) in PLAIN and was == now)
