"""The studies and run tables that `simulator.related` names."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from inp_lightning.data.files import read_versioned_json
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.parameter import NativeValue
from inp_lightning.data.reading.options import Reading
from inp_lightning.data.reading.run_files import gather
from inp_lightning.data.reading.run_table import USUAL_COLUMNS, RunTable, runs_in
from inp_lightning.data.space import ParameterSpace
from inp_lightning.data.store import FORMAT_VERSION, STUDY_FOLDER, RunStore
from inp_lightning.data.understanding import read_sources
from inp_lightning.errors import UserError, UserNotice, held_notices, notify
from inp_lightning.simulators.execution.census import census, finished_versions
from inp_lightning.simulators.sources.source import Source, shared_parameters
from inp_lightning.simulators.sources.stored import stored_source

VERSION = "version"  # the column of runs.csv
MOST_VERSIONS = 32


def read_related(name: str, space: ParameterSpace, fidelity: str | None, own_folder: Path) -> list[Source]:
    """A source for each version and fidelity in it."""
    path = Path(name).expanduser()
    path = path / STUDY_FOLDER if (path / STUDY_FOLDER / "store").is_dir() else path
    if path.resolve() in (own_folder.resolve(), (own_folder / "runs.csv").resolve()):
        raise UserError(
            f"simulator.related names {name}, which is this study's own. For its earlier runs, give "
            "simulator.revised=true."
        )
    try:
        if stores := finished_versions(path):
            sources = list(_of_stores(stores, name))
        elif (description := path / "surrogate" / "surrogate.json").is_file():  # a table's study has no store
            entries = read_versioned_json(description, FORMAT_VERSION)["problem"]["space"]
            sources = _of_table(path / "runs.csv", name, ParameterSpace.from_json(entries).names, fidelity)
        else:
            sources = _of_table(path, name, space.names, fidelity)
    except UserError as error:
        raise UserError(f"simulator.related names {name}, which cannot be read. {error.args[0]}") from error
    if not any(shared_parameters(each, space) for each in sources):
        found = listed(list(sources[0].settings)) if sources else "no finished run"
        raise UserError(
            f"simulator.related names {name}, which has none of the parameters {listed(space.names)}. It has {found}. "
            "They are matched by name."
        )
    return sources


def _of_stores(stores: Sequence[RunStore], name: str) -> Iterator[Source]:
    for number, store in enumerate(stores, 1):
        label = f"{name}, version {number}" if len(stores) > 1 else name
        if source := stored_source(store, census(store), label):
            yield from source.split_by(store.read_manifest().get("fidelity"))


def _of_table(path: Path, name: str, parameters: Sequence[str], fidelity: str | None) -> list[Source]:
    """Its columns are found as any table's are. Each version is read apart, since their columns may differ."""
    table, keys, _ = gather(path, None, parameters, [*parameters, *USUAL_COLUMNS])
    marks = read_sources(path.parent)[1] if path.name == "runs.csv" else {}
    fidelity = next((each for each in marks if not each.endswith(VERSION)), fidelity)  # its own study's
    versions: list[dict[str, NativeValue]] = [{}]
    if VERSION not in parameters and (column := table.find(VERSION)):
        labels = column.labels()[0]
        versions = [{VERSION: label} for label in labels] if len(labels) <= MOST_VERSIONS else versions
    sources: list[Source] = []
    for only in versions:
        own = table.where(only)
        shared = [each for each in dict.fromkeys([*parameters, fidelity or parameters[0]]) if own.find(each)]
        if not set(shared) & set(parameters):
            raise UserError(
                f"It has none of the parameters {listed(parameters)}. It has {listed(own.names)}."
            )
        with held_notices() as caught:
            read = runs_in(own, shared, Reading(), keys)
            guesses = [each.message for each in caught if issubclass(each.category, UserNotice)]
            caught.clear()
        for guess in guesses:
            notify(
                f"{guess} No key applies to a related table: to give some, train on it, and name that study."
            )
        label = ", ".join([name, *(f"{key} {value}" for key, value in only.items() if len(versions) > 1)])
        sources += table_source(read, label).split_by(None if fidelity in parameters else fidelity)
    return sources


def table_source(table: RunTable, name: str, labels: Mapping[str, NativeValue] | None = None) -> Source:
    problem, runs = table.problem, table.runs
    source = Source(
        name, problem.space.native_columns(runs.scenarios.values), runs.outputs, problem.days, problem.outputs
    )
    return replace(source, start_date=problem.start_date, step_days=problem.step_days, labels=labels)
