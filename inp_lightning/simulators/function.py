"""A Python function as a simulator."""

import ast
import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, Unpack

from inp_lightning.data.reading.options import Reading, ReadingOptions
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.source import mirrored, source_of_file, source_of_object
from inp_lightning.simulators.sources.options import Related, Sources

Function = Callable[[dict[str, Any], int], Any]


class FunctionSimulator(Simulator):
    """`function(parameters, seed)`, given as itself, as "file.py:name" or as "package.module:name".

    A function given by name is imported only where it runs, so nothing in its file can harm the caller.
    `same_results` declares that edits to the code since the stored runs do not change what it returns.
    `constraints` are conditions between the parameters, such as "home + work <= 1".
    The other keywords are those of `Sources` and `Reading`.
    """

    def __init__(
        self,
        function: Function | str,
        parameters: Mapping[str, Any] | ParameterSpace,
        replicates: int = 5,
        same_results: bool = False,
        constraints: Sequence[str] | None = None,
        *,
        revised: bool | str = False,
        related: Related = None,
        fidelity: Mapping[str, Any] | None = None,
        **reading: Unpack[ReadingOptions],
    ) -> None:
        self.space = ParameterSpace.parse(parameters, constraints)
        self.replicates = replicates
        self.same_results = same_results
        self.reading, self.sources = Reading(**reading), Sources(revised, related, fidelity)
        self._function = function if callable(function) else _NamedFunction(function)

    def load(self) -> Function:
        return self._function.load() if isinstance(self._function, _NamedFunction) else self._function

    @property
    def place(self) -> tuple[Path, Path] | None:
        """For a function given by name: its file, and the folder that its imports start from."""
        return self._function.place if isinstance(self._function, _NamedFunction) else None

    def relocate(self, mirror: Path) -> None:
        """Use the copies of the user's files that are under `mirror`."""
        if isinstance(self._function, _NamedFunction):
            self._function.relocate(mirror)

    def run(self, parameters: dict[str, Any], seed: int) -> Any:
        return self.load()(parameters, seed)

    def fingerprint(self) -> dict[str, Any]:
        if isinstance(self._function, _NamedFunction):
            return {"function": self._function.name, "source": source_of_file(self._function.path)}
        name = getattr(self._function, "__name__", type(self._function).__name__)
        return {"function": name, "source": source_of_object(self._function)}


class _NamedFunction:
    def __init__(self, reference: str) -> None:
        place, _, self.name = str(reference).rpartition(":")
        if not place or not all(part.isidentifier() for part in self.name.split(".")):
            raise UserError(
                f"The function is given as {reference!r}. Write file.py:name or package.module:name."
            )
        self._module_name = None if place.endswith(".py") else place
        self._root = Path.cwd()
        if self._module_name:
            self.path = self._find_module(place)
        else:
            self.path = Path(place).expanduser().absolute()
            self._root = self.path.parent
            self._check_file()
        self._loaded: Function | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": None}

    @property
    def place(self) -> tuple[Path, Path]:
        depth = (self._module_name or "").count(".") + bool(
            self._module_name and self.path.stem == "__init__"
        )
        return self.path, self.path.parents[depth]

    def relocate(self, mirror: Path) -> None:
        self.path, self._root = mirrored(self.path, mirror), mirrored(self._root, mirror)

    def _find_module(self, name: str) -> Path:
        """Where the module is, found without running the packages above it."""
        first, *rest = name.split(".")
        spec = PathFinder.find_spec(first, [str(self._root)])
        if first.isidentifier() and not (spec and spec.origin) and first != "__main__":
            spec = importlib.util.find_spec(first) or spec
        for part in rest:
            spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or []))
        if not (spec and spec.origin and spec.has_location):
            raise UserError(
                f"There is no module {name!r}, installed or in {self._root}. For a file, write file.py:name."
            )
        return Path(spec.origin)

    def _check_file(self) -> None:
        try:
            tree = ast.parse(self.path.read_bytes())
        except OSError as error:
            raise UserError(f"Cannot read {self.path}: {error.strerror}. Check the path.") from error
        except SyntaxError as error:
            raise UserError(f"{self.path}, line {error.lineno}: SyntaxError: {error.msg}.") from error
        mentioned = {getattr(node, key, None) for node in ast.walk(tree) for key in ("name", "asname", "id")}
        if not mentioned & {self.name.split(".")[0], "*"}:
            defined = [node.name for node in tree.body if isinstance(node, ast.FunctionDef)]
            raise UserError(
                f"{self.path} has no function {self.name!r}. It defines: {', '.join(defined) or 'none'}."
            )

    def load(self) -> Function:
        if self._loaded is None:
            if str(self._root) not in sys.path:
                sys.path.insert(0, str(self._root))
            found: Any = importlib.import_module(self._module_name) if self._module_name else self._run_file()
            for part in self.name.split("."):
                found = getattr(found, part, None)
            if not callable(found):
                raise UserError(f"{self.path} has no function {self.name!r}. Check the name.")
            self._loaded = found
        return self._loaded

    def _run_file(self) -> ModuleType:
        # The file keeps its own name, which pickle and numba's cache look up, unless that name is taken.
        name = self.path.stem if self.path.stem not in sys.modules else f"{self.path.stem}_simulator"
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(self.path)
        # Cached bytecode would hide an edit made within the same second.
        exec(compile(self.path.read_bytes(), self.path, "exec"), vars(module))
        return module
