"""Every key of conf/ is documented."""

import re
from pathlib import Path

import pytest
from omegaconf import OmegaConf

ROOT = Path(__file__).parents[1]
GROUPS = ("simulator", "model", "acquisition", "loop", "trainer", "logger")
FILES = sorted(
    [*ROOT.glob("conf/*.yaml"), *(path for name in GROUPS for path in ROOT.glob(f"conf/{name}/*.yaml"))]
)
# Hydra's own, and the name that repeats a file's.
NOT_OURS = re.compile(r"(\w+\.)?defaults|hydra\..*|(model|acquisition)\.name")


def keys_of(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from keys_of(value, f"{prefix}{key}.")
        elif not NOT_OURS.fullmatch(f"{prefix}{key}"):
            yield f"{prefix}{key}"


def documented(text):
    """The keys that open a code span. In "`runner.workers`, `.retries`", the second is `runner.retries`."""
    keys = set()
    for line in text.splitlines():
        parent = ""
        for key in re.findall(r"`\+?([\w.]+)(?:=[^`]*)?`", line):
            key = parent + key if key.startswith(".") else key
            keys.add(key)
            parent = key.rpartition(".")[0] or parent
    return keys


def test_a_key_counts_as_documented_only_under_its_own_group():
    assert documented("`a.b=1`, `.c` and d.e\n`.f`") == {"a.b", "a.c", ".f"}


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_every_key_is_documented(path):
    group = f"{path.parent.name}." if path.parent.name in GROUPS else ""
    keys = set(keys_of(OmegaConf.to_container(OmegaConf.load(path)), group))
    assert keys - documented("\n".join(page.read_text() for page in ROOT.glob("docs/*.md"))) == set()
