"""Forecasts from one or more reference dates, each from what was known on it, kept so that a backtest resumes."""

import datetime
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inp_lightning.data.files import read_versioned_json, write_versioned_json
from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.observed.notices import VersionNotice
from inp_lightning.data.observed.options import ObservedOptions, as_date
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, held_notices, silenced
from inp_lightning.forecasting.history import History, Reader
from inp_lightning.forecasting.options import ForecastOptions
from inp_lightning.forecasting.populations import PopulationTable
from inp_lightning.forecasting.round import Round
from inp_lightning.forecasting.scores import scores, summarised

RECORD = "forecasts.json"
RECORD_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts:
    """The result of `Study.forecast`.

    Attributes:
        table: The hub's rows, of all reference dates.
        scores: A row for each reference date, location and horizon whose outcome is known.
        observed: The latest values of the season, by `location` and `date`.
        learnt: A row for each reference date: the weights of the four forecasts, and the discrepancy's sizes.
        understood: How the observations were read, a line each.
        notices: What was assumed.
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    observed: pd.DataFrame
    learnt: pd.DataFrame
    understood: tuple[str, ...]
    notices: tuple[str, ...]

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """WIS over the flat baseline's, and coverage: in all, or by "horizon", "location" or "reference_date"."""
        return summarised(self.scores, by)

    def __repr__(self) -> str:
        counts = self.table[["reference_date", "location", "horizon"]].nunique()
        return "<Forecasts: reference dates {}, locations {}, horizons {}>".format(*counts)


def backtest(
    read: Reader,
    problem: Problem,
    curves: np.ndarray,
    dates: Sequence[datetime.date],
    options: ForecastOptions,
    reading: ObservedOptions,
    folder: Path | None,
    announce: Callable[[str], object],
) -> Forecasts:
    """Every date is read and checked before any is forecast. `curves` are as for `Round.of`."""
    if reading.start_date is None and problem.start_date is None:
        raise UserError("A forecast needs the date on which the simulator's season begins. Add start_date.")
    with silenced():
        latest = History.read(read, problem, options.output)
    output, rounds = problem.outputs[latest.output], []
    # A file without versions does not say when a value became known. It cannot have been on its own date.
    delay = datetime.timedelta(0 if latest.observed.version else 1)
    with held_notices() as caught:
        people = PopulationTable.read(options.populations)
        for date in dates:
            as_of = min(date - delay, as_date(reading.as_of) or date)
            with silenced(VersionNotice):  # it advises as_of, which the reference date has set
                known = History.read(read, problem, output, as_of=as_of)
            rounds.append(Round.of(date, known, problem, curves, people, options))
        caught[:] = {str(each.message): each for each in caught}.values()
    days, earlier = rounds[-1].summed * known.calendar.step_days, rounds[-1].seasons - 1
    understood = (
        f"Observations known on {dates[-1]}: {known.observed.understood}",
        f"Each forecast is of {output!r} {f'in the {days} days that end ' if days > 1 else ''}on its "
        f"target_end_date. Earlier seasons or stretches to learn from: {earlier}.",
    )
    announce("\n".join(understood))
    tables, learnt = zip(*(_kept(each, folder, announce) for each in rounds), strict=True)
    return Forecasts(
        pd.concat(tables, ignore_index=True),
        pd.concat([scores(*pair, latest) for pair in zip(rounds, tables, strict=True)], ignore_index=True),
        _season(latest, rounds[-1]),
        pd.DataFrame(learnt, pd.Index([date.isoformat() for date in dates], name="reference_date")),
        understood,
        tuple(str(each.message) for each in caught),
    )


def _kept(made: Round, folder: Path | None, announce: Callable[[str], object]) -> tuple[pd.DataFrame, Any]:
    """The table and what was learnt. A file is used again only if neither it nor what it rests on has changed."""
    if folder is None:
        return _computed(made)
    path, record = folder / f"{made.date}-{made.options.model_id}.csv", folder / RECORD
    files = read_versioned_json(record, RECORD_VERSION).get("files", {}) if record.exists() else {}
    entry = files.get(path.name, {})
    if path.exists() and (entry.get("inputs"), entry.get("content")) == (made.key, _digest(path)):
        announce(f"Kept {path}")
        table = pd.read_csv(path, dtype={"output_type_id": str})
        # The file has labels as a spreadsheet needs them, so they are not read back.
        kinds = table.groupby("output_type")
        rows = kinds.cumcount() * len(made.locations) // kinds.transform("size")
        return table.assign(location=np.array(made.locations)[rows], target=made.target), entry["learnt"]
    table, learnt = _computed(made)
    write_table(table, path)
    files[path.name] = {"inputs": made.key, "content": _digest(path), "learnt": learnt}
    write_versioned_json(record, {"files": files}, RECORD_VERSION)
    announce(f"Wrote {path}")
    return table, learnt


def _computed(made: Round) -> tuple[pd.DataFrame, dict[str, float]]:
    table, found = made.forecast()
    learnt = {f"weight_{name}": weight for name, weight in found.weights.items()}
    for part, sizes in found.sizes._asdict().items():
        learnt |= {f"{part}_{name}": size for name, size in asdict(sizes).items()} if sizes else {}
    return table, learnt


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _season(latest: History, last: Round) -> pd.DataFrame:
    calendar = latest.calendar
    ends = np.arange(
        calendar.step_of(last.target_dates[-1]), -1, -calendar.steps_in(int(last.reports.step_days))
    )[::-1]
    values = latest.in_locations(latest.reported(ends, last.summed), last.locations)
    lag = calendar.end_of(ends[-1]) - last.target_dates[-1]
    dates = [(calendar.end_of(end) - lag).isoformat() for end in ends]
    grid = pd.MultiIndex.from_product([last.locations, dates], names=["location", "date"])
    return grid.to_frame(index=False).assign(value=values.ravel()).dropna()
