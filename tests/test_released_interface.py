"""What release 0.1.0 exported, or named in its docs, still answers to the same paths, arguments and keys.

released_interface.json gives each name's arguments as a signature would, and each config file's keys.
"""

import json
import pkgutil
from inspect import Parameter, signature
from pathlib import Path
from typing import TypedDict, Unpack

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from inp_lightning.keys import config_folder
from inp_lightning.options import typed_keywords

RELEASED = json.loads(Path(__file__).with_name("released_interface.json").read_text())


def breaks(function, released):
    """Whether a call by position, or one by keyword, would now fail or mean something else."""
    positional, _, keywords = (part.split() for part in released.partition("*"))
    now = signature(function)
    ordered = [name for name, each in now.parameters.items() if each.kind == Parameter.POSITIONAL_OR_KEYWORD]
    try:
        now.bind(**dict.fromkeys(positional + keywords))
    except TypeError:
        return True
    return ordered[: len(positional)] != positional or not set(keywords) <= set(typed_keywords(function))


def test_a_renamed_moved_or_newly_required_argument_is_a_break():
    assert not breaks(lambda a, b, d=0, *, c: 0, "a b * c")
    for changed in (lambda b, a, c: 0, lambda a, b, **d: 0, lambda a, b, c, d: 0, lambda a, *, b, c: 0):
        assert breaks(changed, "a b * c")


def test_a_keyword_may_move_into_typed_options():
    def moved(a, **options: Unpack[TypedDict("Options", {"c": int})]):
        pass

    assert not breaks(moved, "a * c")
    assert breaks(moved, "a * d")


def test_names_and_arguments_still_work():
    found = {name: pkgutil.resolve_name(name) for name in RELEASED["python"]}
    assert [name for name, was in RELEASED["python"].items() if was and breaks(found[name], was)] == []


@pytest.mark.parametrize("file", [file for file, keys in RELEASED["conf"].items() if keys])
def test_config_keys_still_exist(file):
    group = file.rpartition("/")[0]
    prefix = "" if group in ("", "experiment", "cluster") else f"{group}."
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        choice = ("" if prefix else "+") + file.replace("/", "=")
        config = OmegaConf.to_container(compose("train", [choice]) if group else compose(file))
    for key in RELEASED["conf"][file].split():
        node = config
        for part in f"{prefix}{key}".split("."):
            assert part in node, key
            node = node[part]
