"""Folder names that follow from a command's overrides alone, so that the same command finds its run again."""

import hashlib
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from inp_lightning.cli.launch import in_sweep

DEFAULT_PARENT = "outputs"
# These may change between attempts at one run, unless a sweep varies them.
ADJUSTABLE = re.compile(
    r"(output_dir|hydra|cluster|trainer|logger|runner|check"
    r"|simulator\.(same_results|(time|replicate|names|node)_column|(unused_)?columns|time_axis"
    r"|after_end|step_days|grid_step|last_day|inputs|bounds)"
    r"|loop\.(budget|target|asynchronous|convergence\w*))([./].*)?"
)
READABLE = re.compile(r"[\w.-]{1,48}", re.ASCII)
MOST_READABLE = 160


def output_folder(output_dir: str, arguments: Iterable[str]) -> Path:
    """A sweep's job, and a run that names no `output_dir`, get a folder of their own inside it.

    Where no `output_dir` is named, Hydra's own `run.dir`, `sweep.dir` and `sweep.subdir` hold.
    """
    hydra = HydraConfig.get()
    overrides, parent = list(hydra.overrides.task), Path(output_dir).expanduser()
    is_named = output_dir != DEFAULT_PARENT or any(each.startswith("output_dir=") for each in overrides)
    hydras_folder = Path(hydra.runtime.output_dir)
    if in_sweep():
        if not is_named and hydra.sweep.subdir != ".":
            return hydras_folder
        if not is_named and hydra.sweep.dir != DEFAULT_PARENT:
            parent = hydras_folder
        in_config = [f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items()]
        return parent / folder_name(overrides, swept_keys([*arguments, *in_config]))
    if is_named:
        return parent
    return parent / folder_name(overrides) if hydra.run.dir == "." else hydras_folder


def swept_keys(arguments: Iterable[str]) -> set[str]:
    keys = set()
    for argument in arguments:
        try:
            override = OverridesParser.create().parse_override(argument)
        except HydraException:
            continue  # a flag, or a mistake that Hydra will report
        if override.is_sweep_override():
            keys.add(override.key_or_group)
    return keys


def folder_name(overrides: Iterable[str], swept: Collection[str] = ()) -> str:
    """Such as `acquisition-lig+seed-0`, which needs no quotes in a shell or in an override."""
    settings = {key.lstrip("+"): value for key, _, value in (each.partition("=") for each in overrides)}
    readable: list[str] = []
    others = []
    for key, value in sorted(settings.items()):
        if key == "loop.runs" and key not in swept:
            # More runs extend a study, but one with a budget in scenarios is another study.
            readable += [] if value == "null" else ["by-runs"]
        elif key in swept or not ADJUSTABLE.fullmatch(key):
            part = f"{key}-{value}"
            if READABLE.fullmatch(part) and sum(map(len, readable)) < MOST_READABLE:
                readable.append(part)
            else:
                others.append(part)
    digest = [hashlib.sha256(repr(others).encode()).hexdigest()[:8]] if others else []
    return "+".join(readable + digest) or "default"
