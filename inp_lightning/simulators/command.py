"""An external program as a simulator."""

import errno
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from inp_lightning.data.reading.options import Reading, ReadingOptions
from inp_lightning.data.space import ParameterSpace
from inp_lightning.errors import UserError, notify
from inp_lightning.simulators.base import Simulator
from inp_lightning.simulators.execution.task import LONGEST_REASON, RunFailed, describe_exit
from inp_lightning.simulators.source import mirrored, source_of_file
from inp_lightning.simulators.sources.options import Related, Sources

OWN_PLACEHOLDERS = ("seed", "output", "parameters", "project")
# Code and settings, whose edits are shown. Any other file among the arguments may be large, or a log.
WATCHED_SUFFIXES = ".py .r .jl .m .sh .pl .rb .js .lua .jar .nlogo .yaml .yml .toml .ini .json"
FULL_DISK_BYTES = 16_384


class CommandSimulator(Simulator):
    """A program that writes one run as CSV, started without a shell in an empty folder of its own.

    Arguments may hold `{name}` for a parameter (a list's values are joined by commas), `{seed}`, `{output}` (the
    file to write; without it, standard output is read), `{parameters}` (a JSON file of all parameters) and
    `{project}` (the working folder).
    `same_results` declares that edits to the scripts since the stored runs do not change what they write.
    The other keywords are those of `Sources` and `Reading`.
    """

    def __init__(
        self,
        command: Sequence[Any],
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
        if isinstance(command, str) or not isinstance(command, Sequence) or not command:
            raise UserError(
                f"The command is given as {command!r}. Give a list of arguments, "
                'such as [Rscript,model.R,"{beta}","{seed}","{output}"].'
            )
        self.space = ParameterSpace.parse(parameters, constraints)
        self.replicates = replicates
        self.same_results = same_results
        self.reading, self.sources = Reading(**reading), Sources(revised, related, fidelity)
        self._command = [_as_text(argument) for argument in command]
        self._project = Path.cwd()
        names = "|".join(re.escape(name) for name in self._names)
        self._placeholder = re.compile(rf"\{{(\{{\w+\}})\}}|(?<!\$)\{{({names}|[A-Za-z_]\w*)\}}")
        self._used = {name for part in self._command for _, name in self._placeholder.findall(part) if name}
        self._check_placeholders()
        self._program = self._find_program(self._command[0])

    @property
    def _received(self) -> ParameterSpace:
        return self.sources.received(self.space)

    @property
    def _names(self) -> list[str]:
        return [*self._received.names, *self.space.groups]

    def _check_placeholders(self) -> None:
        if clashes := set(self._names) & set(OWN_PLACEHOLDERS):
            raise UserError(f"{{{min(clashes)}}} has its own meaning in a command. Rename that parameter.")
        known = [*self._names, *OWN_PLACEHOLDERS]
        if unknown := sorted(self._used - set(known)):
            raise UserError(
                f"The command has the placeholder {{{unknown[0]}}}, which is none of {', '.join(known)}. "
                f"Correct it, or write {{{{{unknown[0]}}}}} for the text itself."
            )
        unused = [each.name for each in self._received if not {each.name, each.group} & self._used]
        if unused and "parameters" not in self._used:
            message = f"The command has no {{{unused[0]}}}, so the program never sees that parameter."
            notify(message)

    def _find_program(self, name: str) -> str:
        name = str(Path(name).expanduser()) if name.startswith("~") else name
        name = name.replace("{project}", str(self._project))
        if found := shutil.which(name) or shutil.which(self._project / name):
            return str(self._project / found)
        if (self._project / name).is_file():
            raise UserError(f"{name} is not executable. Put its interpreter first, or run chmod +x on it.")
        raise UserError(
            f"The program {name!r} is neither on the PATH nor in {self._project}. Check its name."
        )

    def _argument(self, template: str, fields: Mapping[str, Any]) -> str:
        """Fill in the placeholders, and anchor a path that exists in the working folder."""
        text = self._placeholder.sub(lambda match: match[1] or str(fields.get(match[2], match[0])), template)
        option = text[: text.find("=") + 1] if text.startswith("-") else ""
        path = text.removeprefix(option)
        # A bare word, such as a subcommand or a category, may match a name in the folder by chance.
        plausible = text == template or "." in path or "/" in path
        if plausible and not path.startswith("/") and _exists(self._project / path, or_folder="/" in path):
            return f"{option}{self._project}/{path}"
        return text

    def run(self, parameters: dict[str, Any], seed: int) -> Any:
        from inp_lightning.data.reading.series import read_series  # brings pandas, which only a run needs

        with tempfile.TemporaryDirectory(prefix="run-", ignore_cleanup_errors=True) as name:
            folder = Path(name)
            output, log, settings = (folder / file for file in ("output.csv", "log.txt", "parameters.json"))
            settings.write_text(json.dumps(parameters))
            fields = parameters | {
                "seed": seed,
                "output": output,
                "parameters": settings,
                "project": self._project,
            }
            for group in self.space.groups:
                fields |= zip(self.space.expanded([group]), parameters[group], strict=True)
                fields[group] = ",".join(map(str, parameters[group]))
            arguments = [self._program, *(self._argument(part, fields) for part in self._command[1:])]
            with log.open("ab") as errors, (log if "output" in self._used else output).open("ab") as printed:
                code = subprocess.call(
                    arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=printed, stderr=errors
                )
            # Many programs leave half a file on a full disk, and say nothing.
            if shutil.disk_usage(folder).free < FULL_DISK_BYTES:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), name)
            said = log.read_text(errors="replace")
            sys.stderr.write(said)
            last_words = "\n".join(said.strip().splitlines()[-8:])[-LONGEST_REASON:]
            if code:
                raise RunFailed(f"{self._command[0]} ended with {describe_exit(code)}. {last_words}".strip())
            if not output.exists() or not output.stat().st_size:
                target = "the file given as {output}" if "output" in self._used else "its standard output"
                raise RunFailed(f"{self._command[0]} wrote no CSV to {target}. {last_words}".strip())
            return read_series(output)

    def files(self) -> list[Path]:
        """The files that the command names, under any choice of a category, and the program if it is the user's."""
        is_users = Path(self._program).resolve().is_relative_to(self._project.resolve())
        choices = [{each.name: choice} for each in self._received for choice in each.choices]
        arguments = dict.fromkeys(
            self._argument(template, {"project": self._project} | choice)
            for template in self._command[1:]
            for choice in [{}, *choices]
        )
        paths = [Path(part) for each in arguments for part in dict.fromkeys((each, each.partition("=")[2]))]
        return [Path(self._program)] * is_users + [
            path for path in paths if path.is_absolute() and _exists(path)
        ]

    def relocate(self, mirror: Path) -> None:
        """Use the copies of the user's files that are under `mirror`, and this machine's own program."""

        def moved(argument: str) -> str:
            option, path = argument[: argument.find("=") + 1], Path(argument[argument.find("=") + 1 :])
            has_copy = path.is_absolute() and _exists(mirrored(path, mirror))
            return f"{option}{mirrored(path, mirror)}" if has_copy else argument

        self._project, self._command = mirrored(self._project, mirror), list(map(moved, self._command))
        name = self._command[0]
        self._program = self._find_program(
            Path(name).name if name[0] == "/" and not _exists(Path(name)) else name
        )

    def fingerprint(self) -> dict[str, Any]:
        program = Path(self._program).resolve()
        source = source_of_file(program) if program.is_relative_to(self._project.resolve()) else {}
        for template in self._command[1:]:
            argument = self._argument(template, {"project": self._project})
            path = Path(argument.partition("=")[2] if argument.startswith("-") else argument)
            if path.suffix.lower() in WATCHED_SUFFIXES.split() and _exists(path):
                source |= source_of_file(path)
        return {"command": [Path(self._command[0]).name, *self._command[1:]], "source": source}


def _exists(path: Path, or_folder: bool = False) -> bool:
    try:
        return path.exists() if or_folder else path.is_file()
    except OSError:  # an argument may be too long for a path
        return False


def _as_text(argument: Any) -> str:
    # YAML reads an unquoted {beta} as a mapping with one empty entry.
    if isinstance(argument, Mapping) and list(argument.values()) == [None]:
        return f"{{{next(iter(argument))}}}"
    return str(argument)
