"""A simulator with the user's files that it needs, for a machine that may not have them."""

import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.command import CommandSimulator
from inp_lightning.simulators.execution.worker import Setup, is_built_in, pack
from inp_lightning.simulators.function import FunctionSimulator
from inp_lightning.simulators.source import (
    imported_files,
    is_user_file,
    is_user_module,
    mirrored,
    source_of_object,
)

MOST_DATA_BYTES = 10_000_000  # they travel with every run
QUOTED_NAME = re.compile(r"""["']([^"'\n\0]{1,200}\.\w{1,8})["']""")


@dataclass(frozen=True)
class Shipment:
    """`files` are compressed, by their paths on the study's machine."""

    packed: bytes
    files: dict[Path, bytes]
    folder: Path
    import_path: tuple[Path, ...]

    @classmethod
    def of(cls, simulator: Simulator) -> "Shipment":
        import_path = tuple(Path(each).absolute() for each in sys.path if is_user_file(f"{each}/"))
        code, data = _needed(simulator)
        room, files = MOST_DATA_BYTES, dict.fromkeys(code)
        for path in sorted(set(data) - set(code), key=lambda path: (path.stat().st_size, path)):
            if (room := room - path.stat().st_size) >= 0:
                files[path] = None
        contents = {path: zlib.compress(path.read_bytes()) for path in files}
        return cls(pack(simulator), contents, Path.cwd(), import_path)

    def set_up(self, scratch: Path, isolate: bool, lock_file: Path | None) -> Setup:
        """Use the user's own folder where this machine has it as it was sent, and otherwise a copy in `scratch`."""
        log, contents = scratch / "log", {path: zlib.decompress(each) for path, each in self.files.items()}
        with suppress(OSError):
            if self.folder.is_dir() and all(path.read_bytes() == each for path, each in contents.items()):
                return Setup(self.packed, log, isolate, lock_file, self.folder, self.import_path)
        mirror = scratch / "files"
        for path, content in contents.items():
            copy = mirrored(path, mirror)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)
            copy.chmod(0o700)
        (folder := mirrored(self.folder, mirror)).mkdir(parents=True, exist_ok=True)
        import_path = tuple(mirrored(path, mirror) for path in self.import_path)
        return Setup(self.packed, log, isolate, lock_file, folder, import_path, mirror)


def _needed(simulator: Simulator) -> tuple[list[Path], list[Path]]:
    """The simulator's Python files, and the other files that its code or its command names."""
    if is_built_in(simulator):
        return [], []
    code: list[Path] = []
    named: list[Path] = []
    if isinstance(simulator, CommandSimulator):
        named = simulator.files()
        code = [each for path in named if path.suffix == ".py" for each in imported_files(path, path.parent)]
        texts = [path.read_text(errors="replace") for path in code]
    elif isinstance(simulator, FunctionSimulator) and (place := simulator.place):
        code = imported_files(*place) if is_user_file(str(place[0])) else []
        texts = [path.read_text(errors="replace") for path in code]
    else:
        # An object comes with its own code, or names modules that have been imported here.
        for name, module in list(sys.modules.items()):
            if is_user_module(module) and (path := Path(str(module.__file__)).absolute()).is_file():
                depth = name.count(".") + (path.name == "__init__.py")
                code += imported_files(path, path.parents[min(depth, len(path.parents) - 1)], set(code))
        script = Path(
            getattr(sys.modules["__main__"], "__file__", "")
        ).absolute()  # it names the study's files too
        texts = [path.read_text(errors="replace") for path in code if path != script]
        texts += source_of_object(simulator).values()
    folders = dict.fromkeys([Path.cwd(), *(path.parent for path in code)])
    return code, [*named, *_files_named_in(texts, list(folders))]


def _files_named_in(texts: list[str], folders: list[Path]) -> Iterator[Path]:
    for name in {name for text in texts for name in QUOTED_NAME.findall(text) if not name.startswith("/")}:
        for path in (Path(os.path.normpath(folder / name)) for folder in folders):
            with suppress(OSError):
                if path.is_file() and os.access(path, os.R_OK):
                    yield path
