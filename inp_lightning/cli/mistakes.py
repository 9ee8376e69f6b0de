"""Mistakes on the command line, explained in the command's own keys."""

import sys
from difflib import get_close_matches

from inp_lightning.keys import keys_of, options_of


def refuse_flags(command: str) -> None:
    """`--runs 24` is how other commands take a setting, and Hydra would answer it with its own usage."""
    for word in sys.argv[1:]:
        name = word[2:].partition("=")[0].replace("-", "_")
        if word.startswith("--") and (found := _keys_named(name, command)):
            sys.exit(f"Error: There is no flag {word}. Write settings as key=value, such as {found[0]}=...")


def _keys_named(name: str, command: str) -> list[str]:
    """The command's keys whose last part is `name`."""
    return [key for key in keys_of(command) if key.rpartition(".")[2] == name]


def _hint(full_key: str, siblings: list[str], command: str) -> str:
    group, _, name = full_key.rpartition(".")
    if group == "simulator" and (
        kinds := [kind for kind in options_of(group) if full_key in keys_of(f"{group}/{kind}")]
    ):
        return f"It belongs to {' or '.join(f'simulator={kind}' for kind in kinds)}, so add that. "
    close = _keys_named(name, command) or get_close_matches(name, siblings, n=1)
    return f"Did you mean {close[0]!r}? " if close else ""


def explain(error: Exception, command: str) -> str:
    from hydra.errors import MissingConfigException, OverrideParseException
    from omegaconf.errors import ConfigAttributeError, ConfigKeyError

    first_line, cause = str(error).strip().partition("\n")[0], error.__cause__
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group} {name!r}. Choose one of {', '.join(error.options)}."
    if isinstance(error, OverrideParseException):
        key, _, value = str(error.override).partition("=")
        is_list = value.startswith("[") and value.endswith("]")
        quoted = '["' + '","'.join(value[1:-1].split(",")) + '"]' if is_list else f'"{value}"'
        is_plain = value and not set(value) & set("{}\"'") and (is_list or not value.startswith("["))
        example = f"{key}={quoted}" if is_plain else 'output="my file.csv"'
        return (
            f"Cannot read {error.override!r} ({first_line}). Write key=value, with quotes that reach the "
            f"command around a value that holds spaces, commas or brackets: '{example}'."
        )
    if isinstance(cause, ConfigAttributeError | ConfigKeyError) and cause.parent_node is not None:
        known = [str(key) for key in cause.parent_node if key not in ("_target_", "hydra")]
        return (
            f"There is no setting {cause.full_key!r}. {_hint(str(cause.full_key), known, command)}"
            f"The settings there are {', '.join(known)}. A leading + adds one that the config does not list."
        )
    return "\n".join(str(error).partition("Config search path")[0].strip().splitlines()[:6])
