"""Add what this checkout offers to tests/released_interface.json. Run it at a release. It removes nothing."""

import inspect
import json
import pkgutil
import re
from functools import cached_property
from pathlib import Path

from omegaconf import OmegaConf

import inp_lightning

ROOT = Path(__file__).parents[1]
RECORD = ROOT / "tests" / "released_interface.json"
NAMED_CLASS = re.compile(r"inp_lightning(?:\.[a-z_]+)+\.[A-Z]\w+")


def arguments(target):
    """As a signature has them: "a b * c". None for what is not called."""
    if not callable(target) or (inspect.isclass(target) and issubclass(target, BaseException)):
        return None
    parameters = inspect.signature(target).parameters.values()
    positional = [each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD]
    keywords = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
    return " ".join([*positional, *(["*", *keywords] if keywords else [])])


def members(kind):
    """Its own, and those that it inherits from our classes."""
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("inp_lightning")]
    return {name: value for base in ours for name, value in vars(base).items()}


def python_names():
    pages = [*ROOT.glob("docs/*.md"), *ROOT.glob("conf/**/*.yaml"), *ROOT.glob("examples/*.py")]
    named = {name for page in pages for name in NAMED_CLASS.findall(page.read_text())}
    for name in [f"inp_lightning.{each}" for each in inp_lightning.__all__] + sorted(named):
        target = pkgutil.resolve_name(name)
        yield name, arguments(target)
        for member, value in members(target).items() if inspect.isclass(target) else ():
            is_offered = inspect.isroutine(value) or isinstance(value, property | cached_property)
            if is_offered and not member.startswith("_"):
                yield f"{name}.{member}", arguments(getattr(target, member))


def keys_of(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from keys_of(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def config_keys():
    for path in sorted(ROOT.glob("conf/**/*.yaml")):
        content = OmegaConf.to_container(OmegaConf.load(path))
        keys = keys_of({key: value for key, value in content.items() if key not in ("defaults", "hydra")})
        yield path.relative_to(ROOT / "conf").with_suffix("").as_posix(), list(keys)


def main():
    record = json.loads(RECORD.read_text())
    record["python"] |= {name: each or record["python"].get(name, each) for name, each in python_names()}
    for file, keys in config_keys():
        record["conf"][file] = " ".join(dict.fromkeys([*record["conf"].get(file, "").split(), *keys]))
    RECORD.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main()
