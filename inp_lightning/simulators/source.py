"""The user's code behind a simulator, as text that changes when the code does and not when a comment does."""

import ast
import dis
import functools
import hashlib
import inspect
import os
import sys
import sysconfig
import textwrap
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from inp_lightning.data.reading.options import Reading
from inp_lightning.simulators.sources.options import Sources

LIBRARY_ROOTS = (f"{Path(__file__).parents[1]}/", f"{sysconfig.get_path('stdlib')}/", "<frozen")
LARGEST_KEPT_FILE = 200_000
LONGEST_KEPT_TEXT = 18


def is_user_file(path: str) -> bool:
    return (
        not path.startswith(LIBRARY_ROOTS) and "/site-packages/" not in path and "/dist-packages/" not in path
    )


def is_user_module(module: Any) -> bool:
    path = vars(module).get("__file__") if isinstance(module, ModuleType) else None
    return isinstance(path, str) and path.endswith(".py") and is_user_file(path)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _without_comments(source: str | bytes) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            node.body = node.body[1:] or [ast.Pass()]
    return ast.unparse(tree)


def source_of_file(path: Path) -> dict[str, str]:
    """A file's text, or a digest if it is large or binary. Python brings the neighbours that it imports."""
    sources: dict[str, str] = {}
    waiting = [path]
    while waiting:
        file = waiting.pop()
        name = file.relative_to(path.parent).as_posix()
        if name in sources:
            continue
        content = file.read_bytes()
        readable = len(content) <= LARGEST_KEPT_FILE and b"\0" not in content
        sources[name] = (
            "\n".join(content.decode(errors="replace").splitlines()) if readable else digest(content)
        )
        if file.suffix == ".py":
            try:
                sources[name] = _without_comments(content)
            except (SyntaxError, ValueError):  # it may be meant for another interpreter
                continue
            waiting += _imported_neighbours(file, path.parent)
    return sources


def imported_files(path: Path, root: Path, known: Collection[Path] = ()) -> list[Path]:
    """A Python file, and those under `root` that importing it may run, apart from the `known`."""
    files = [] if path in known else [path]
    for file in files:
        packages = [folder / "__init__.py" for folder in file.parents if root in folder.parents]
        with suppress(SyntaxError, ValueError):
            for found in (*filter(Path.is_file, packages), *_imported_neighbours(file, root)):
                if found not in files and found not in known:
                    files.append(found)
    return files


def mirrored(path: Path, mirror: Path) -> Path:
    """Where the copy of an absolute path lies, in a folder that stands for the root."""
    return mirror / Path(os.path.normpath(path)).relative_to("/")


def _imported_neighbours(file: Path, root: Path) -> Iterator[Path]:
    for node in ast.walk(ast.parse(file.read_bytes())):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        base = getattr(node, "module", None) or ""
        for module in (base, *(f"{base}.{alias.name}".strip(".") for alias in node.names)):
            module = module.removeprefix(f"{root.name}.").replace(".", "/")
            stem = (file.parent if getattr(node, "level", 0) else root) / module
            options = (Path(f"{stem}.py"), stem / "__init__.py") if module else ()
            yield from (option for option in options if option.is_file())


def source_of_object(subject: Any) -> dict[str, str]:
    """The code of a function or an instance, and of the user's functions, modules and settings that it uses.

    The rest of its file is left out, so that a script can raise its budget and still resume.
    """
    reader = _CodeReader()
    reader.sources["settings"] = reader.describe(subject).replace(", ", ",\n")
    return reader.sources


class _CodeReader:
    def __init__(self) -> None:
        self.sources: dict[str, str] = {}
        self._seen: dict[int, Any] = {}

    def describe(self, value: Any) -> str:
        """A text for `value` that is the same in every process. Code met on the way goes into `sources`."""
        # Long text and the environment may hold secrets, which do not belong in the store.
        if isinstance(value, str) and len(value) > LONGEST_KEPT_TEXT:
            return f"text {digest(value.encode(errors='replace'))}"
        if value is os.environ:
            return "environ"
        if value is None or isinstance(value, bool | int | float | str | range | np.generic):
            return repr(value)
        if isinstance(value, Path):
            return value.name
        if isinstance(value, np.ndarray) and value.dtype != object:
            return f"array{value.shape} {digest(value.tobytes())}"
        if type(value).__name__ in ("DataFrame", "Series") and hasattr(value, "to_csv"):
            return f"table {digest(value.to_csv().encode())}"
        if isinstance(value, set | frozenset):
            return f"{{{', '.join(sorted(map(self.describe, value)))}}}"
        name = getattr(value, "__qualname__", type(value).__qualname__)
        if id(value) in self._seen:
            return name
        self._seen[id(value)] = value
        if isinstance(value, Mapping | list | tuple):
            if isinstance(value, Mapping):
                parts = sorted(f"{self.describe(key)}: {self.describe(item)}" for key, item in value.items())
            else:
                parts = [self.describe(item) for item in value]
            del self._seen[id(value)]
            text = f"[{', '.join(parts)}]"
            return text if len(text) <= LARGEST_KEPT_FILE else digest(text.encode())
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, property | functools.cached_property):
            return self.describe(value.fget if isinstance(value, property) else value.func)
        if isinstance(value, MethodType):
            return self.describe([value.__self__, value.__name__])
        if isinstance(value, ModuleType):
            if is_user_module(value) and value.__name__ != "__main__":
                self.sources |= source_of_file(Path(str(value.__file__)))
        elif isinstance(value, FunctionType) and is_user_file(value.__code__.co_filename):
            self._read_function(value)
        elif isinstance(value, type):
            self._read_class(value)
        elif hasattr(value, "__wrapped__"):
            return self.describe(value.__wrapped__)
        elif is_user_class(type(value)) or hasattr(value, "__dataclass_fields__") or name == "Namespace":
            return f"{self.describe(type(value))} {self._describe_attributes(value)}"
        return name

    def _describe_attributes(self, owner: Any) -> str:
        # These say how to run a simulator, and not what it returns.
        attributes = getattr(owner, "__dict__", {}).items()
        skipped = ("replicates", "same_results", "_abc_impl")
        kept = {k: v for k, v in attributes if k not in skipped and not isinstance(v, Reading | Sources)}
        return self.describe({k: v for k, v in kept.items() if not k.startswith("__")})

    def _read_class(self, kind: type) -> None:
        for base in filter(is_user_class, kind.__mro__):
            self.sources[base.__qualname__] = self._describe_attributes(base).replace(", ", ",\n")
            self.describe([vars(base).get("__init__"), vars(base).get("__call__")])

    def _read_function(self, function: FunctionType) -> None:
        steps = list(_instructions(function.__code__))
        try:
            # The source of a lambda is its whole line, with whatever else stands there.
            if function.__name__ == "<lambda>":
                raise OSError
            text = _without_comments(textwrap.dedent(inspect.getsource(function.__code__)))
        except (OSError, SyntaxError):
            text = "\n".join(f"{step.opname} {self.describe(step.argval)}" for step in steps)
        scope = {**function.__globals__}
        used = {s.argval: scope[s.argval] for s in steps if s.opname == "LOAD_GLOBAL" and s.argval in scope}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                used[name] = cell.cell_contents
        if function.__defaults__ or function.__kwdefaults__:
            used["defaults"] = [function.__defaults__, function.__kwdefaults__]
        lines = [text, *(f"{name} = {self.describe(used[name])}" for name in sorted(used))]
        name = function.__qualname__
        self.sources[name] = "\n".join(filter(None, [self.sources.get(name), *lines]))


def is_user_class(kind: type) -> bool:
    return (
        kind.__module__ == "__main__"
        or is_user_module(sys.modules.get(kind.__module__))
        or (kind.__module__ not in sys.modules)
    )


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
