"""Writing files so that a crash leaves the old content or the new, and reading versioned JSON."""

import glob
import json
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

from inp_lightning.errors import UserError


def write_atomically(path: Path, content: bytes | str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.randbits(32)}.partial")
    try:
        while True:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            with suppress(FileNotFoundError):  # another process took it for one that a kill had left
                partial.replace(path)
                break
    finally:
        partial.unlink(missing_ok=True)
    remove_partial_files(path.parent, glob.escape(path.name))
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_partial_files(folder: Path, name: str = "*", within: str = "") -> None:
    """Remove what killed writers left of the files that match `name`. A live writer starts again."""
    for path in folder.glob(f"{within}.{name}.[0-9]*.partial"):
        with suppress(OSError):
            path.unlink()


def write_versioned_json(path: Path, content: dict[str, Any], version: int) -> None:
    write_atomically(path, json.dumps({"format_version": version, **content}, indent=1) + "\n")


def read_versioned_json(path: Path, newest_version: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        too_new = content["format_version"] > newest_version
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is damaged ({error}). Restore it from a copy.") from error
    if too_new:
        raise UserError(
            f"{path} has format version {content['format_version']}, and this release reads up to "
            f"{newest_version}. Upgrade inp-lightning."
        )
    return content
