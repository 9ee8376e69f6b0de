"""The keys of conf/, and how a Python program spells them.

Messages are written once, in a command's keys. `in_python` rewords them for those who called from Python.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

KEYWORD_GROUPS = ("simulator", "loop", "runner")  # each of their keys is a keyword
MAPPING_GROUPS = {
    "model": "model_settings",
    "acquisition": "acquisition_settings",
    "trainer": "trainer",
    "logger": "logger",
}
LITERALS = {"true": "True", "false": "False", "null": "None"}
PHRASES = {
    "loop=offline": "offline=True",
    "loop=active": "offline=False",
    "trainer=cpu": 'trainer={"accelerator": "cpu"}',
    "true or false": "True or False",
    "or null": "or None",
    "or false": "or False",
    "or to false": "or to False",
    "same command": "same call",
}
# Inside quotes, a path or a call, such a name is the user's own.
SETTING = re.compile(
    r"""(?<![\w./\\'"`+-])(?P<key>[a-z_]+(?:\.[a-z_]+)*)(?![\w(]|\.\w)"""
    r"""(?:=(?P<value>\[[^][]*]|\{[^{}]*}|"[^"]*"|'[^']*'|"""
    r"(?<=_column=)\w[\w ]*?(?=[.,;]|$| (?:if|or|and|to|for)\b)|[\w-]+(?:[.:/]+[\w-]+)*))?"
)
EXAMPLE = re.compile(r"(?<=such as )(?:\[[^][]*]|\{[^{}]*:[^{}]*})")
ITEM = re.compile(r"""\s*("[^"]*"|'[^']*'|[^][{},:]*[^][{},:\s])""")


def config_folder() -> Path:
    """A wheel holds the configs inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


@cache
def keys_of(name: str) -> tuple[str, ...]:
    """The keys of conf/<name>.yaml and of the files that it starts from, as a command line gives them."""
    import yaml

    def walk(content: object, prefix: str) -> Iterator[str]:
        for key, value in content.items() if isinstance(content, dict) else ():
            if key not in ("defaults", "hydra", "_target_"):
                yield f"{prefix}{key}"
                yield from walk(value, f"{prefix}{key}.")

    if not (path := config_folder() / f"{name}.yaml").is_file():
        return ()
    content, folder = yaml.safe_load(path.read_text()), name[: name.rfind("/") + 1]
    keys = list(walk(content, folder.replace("/", ".")))
    for default in content.get("defaults", ()):
        if isinstance(default, str):
            keys += keys_of(f"{folder}{default.partition('@')[0]}")
        elif not any("hydra" in group for group in default):
            keys += [
                key for group, option in default.items() for key in (group, *keys_of(f"{group}/{option}"))
            ]
    return tuple(dict.fromkeys(keys))


def options_of(group: str) -> list[str]:
    return sorted(path.stem for path in (config_folder() / group).glob("*.yaml"))


@cache
def _all_keys() -> frozenset[str]:
    groups = (*KEYWORD_GROUPS, *MAPPING_GROUPS)
    names = [*options_of(""), *(f"{group}/{option}" for group in groups for option in options_of(group))]
    return frozenset(key for name in names for key in keys_of(name)) - {"simulator"}


def in_python(message: str) -> str:
    """`simulator.time_column=false` becomes `time_column=False`. Indented lines quote others, and stay."""
    return re.sub(r"(?m)^\S.*", lambda line: _reworded(line[0]), message)


def _reworded(line: str) -> str:
    for phrase, python in PHRASES.items():
        line = re.sub(rf"\b{phrase}\b", python, line)
    return SETTING.sub(_setting, EXAMPLE.sub(lambda found: _collection(found[0]), line))


def _setting(found: re.Match[str]) -> str:
    names, value = found["key"].split("."), found["value"]
    if (len(names) == 1 and value is None) or ".".join(names[:2]) not in _all_keys():
        return found[0]
    if len(names) > 1:
        names = (
            names[1:] if names[0] in KEYWORD_GROUPS else [MAPPING_GROUPS.get(names[0], names[0]), *names[1:]]
        )
    name = names[0] + "".join(f'["{each}"]' for each in names[1:])
    if value is None:
        return f"`{name}`"
    return f"{name}={_collection(value) if value[0] in '[{' else _literal(value)}"


def _collection(text: str) -> str:
    return ITEM.sub(lambda item: item[0].replace(item[1], _literal(item[1])), text)


def _literal(word: str) -> str:
    is_python = (
        word[0] in "'\"" or word in (*LITERALS.values(), "...") or re.fullmatch(r"-?[\d.]+(e[+-]?\d+)?", word)
    )
    return word if is_python else LITERALS.get(word, f'"{word}"')
