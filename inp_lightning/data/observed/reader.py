"""Observed curves, laid out on the days and outputs of a problem."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from inp_lightning.data.formats.limits import check_size
from inp_lightning.data.formats.reader import TableSource, read_table
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.cells import Extent
from inp_lightning.data.observed.columns import Match, match_column
from inp_lightning.data.observed.notices import OutsideHorizon
from inp_lightning.data.observed.options import FILE_KEYS as FILE_KEYS
from inp_lightning.data.observed.options import Date, ObservedOptions, as_date, is_number
from inp_lightning.data.observed.outputs import Source, checked_mapping, match_outputs, stacked
from inp_lightning.data.observed.periods import Alignment, Steps, align, at_period_ends, period_words
from inp_lightning.data.observed.places import Whereabouts, check_readings
from inp_lightning.data.observed.quantities import Course, Name
from inp_lightning.data.observed.regions import REGION_NAMES, read_population, read_regions
from inp_lightning.data.observed.roles import Roles, chosen_rows
from inp_lightning.data.observed.rows import Rows
from inp_lightning.data.observed.series import by_output, read_series
from inp_lightning.data.observed.time_columns import TimeFinder, time_columns
from inp_lightning.data.observed.totals import Relation, Side
from inp_lightning.data.places import by_field
from inp_lightning.data.runs import Problem
from inp_lightning.errors import UserError, UserNotice, held_notices, notify

# They tell the header from a row with no plain number, such as a date and `<5`.
USUAL_TIMES = (
    "day",
    "date",
    "week",
    "year",
    "epiweek",
    "week_start",
    "week_ending",
    "reference_date",
    "as_of",
)
USUAL_NAMES = (*USUAL_TIMES, "population", "age_group", "variable", "value")


class NoOverlap(UserError):
    """No observation falls on a day of the simulator."""


@dataclass(frozen=True, eq=False)
class Observed:
    """`values` is (region, day, output) on the problem's days and outputs, with NaN where unobserved.

    An output marked in `cumulative` holds running totals, counted from just before the problem's first day.
    One named in `rises` is itself a running total, of which the rises were observed. `spans`, shaped like
    `values`, is the number of steps that each value is the sum of, ending on its own; None if always one.
    `regions` is ("",) where there are none, `start_date` is the ISO date of day 0, and `unit_days` the calendar
    days from day 0 to day 1. `understood` says in words how the file was read, and `notices` what was assumed.
    `version` is the ISO date of the newest version that was used.

    The rest are shaped like `values`, or None. A value that is only known to lie from `lower` to `upper` has those
    bounds, and others have NaN. `standard_errors` and `sample_sizes` are NaN where the file gives none.
    `completeness` is the share of its final value that each holds, and `completeness_sd` the log error of that.
    """

    regions: tuple[str, ...]
    values: np.ndarray
    cumulative: tuple[bool, ...]
    population: np.ndarray | None = None
    start_date: str | None = None
    spans: np.ndarray | None = None
    rises: tuple[str, ...] = ()
    unit_days: float = 1.0
    understood: str = ""
    notices: tuple[str, ...] = ()
    version: str | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    standard_errors: np.ndarray | None = None
    sample_sizes: np.ndarray | None = None
    completeness: np.ndarray | None = None
    completeness_sd: np.ndarray | None = None

    @property
    def first_region(self) -> "Observed":
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays: dict[str, Any] = {key: each[:1] for key, each in own.items() if isinstance(each, np.ndarray)}
        return replace(self, regions=self.regions[:1], **arrays)


def read_observed(
    path: TableSource,
    problem: Problem,
    start_date: Date = None,
    columns: Mapping[str, str] | None = None,
    cumulative: bool | Mapping[str, bool] | None = None,
    *,
    runs: np.ndarray | None = None,
    **options: Any,
) -> Observed:
    """Read observations, with the regions in order of name. docs/observations.md gives the rules.

    The keywords are those of `ObservedOptions`. `runs` are some (run, day, output) runs of the simulator, which
    show what values an output takes, and whether it ever falls.
    """
    if unknown := [key for key in options if key not in FILE_KEYS]:
        raise UserError(f"There is no setting {unknown[0]!r}. Those of a file are {', '.join(FILE_KEYS)}.")
    with held_notices() as caught:
        observed = _read(path, problem, ObservedOptions(start_date, columns, cumulative, **options), runs)
    # The report repeats them, for a reader who never saw the terminal.
    notices = (str(each.message) for each in caught if issubclass(each.category, UserNotice))
    return replace(observed, notices=tuple(dict.fromkeys(notices)))


def _read(path: TableSource, whole: Problem, options: ObservedOptions, runs: np.ndarray | None) -> Observed:
    problem, runs = whole.totalled, None if runs is None else whole.totals(runs)
    if unknown := [name for name in options.cumulative_outputs or () if name not in problem.outputs]:
        raise UserError(
            f"cumulative_outputs names {unknown[0]!r}. Give a list among {listed(problem.outputs)}."
        )
    origin = as_date(options.start_date) or as_date(problem.start_date)
    step_days = options.step_days or problem.step_days
    mapping = checked_mapping(options.columns or {}, problem)
    expected = [*USUAL_NAMES, *REGION_NAMES, *problem.outputs, *mapping]
    table = chosen_rows(read_table(path, expected + options.time_columns), options.where or {})
    names, roles, places = table.names, Roles(table, options), None
    filters = [table.require(str(name)) for name in options.where or ()]
    if whole.places:
        table, places = Whereabouts.take(table, whole.places)
        roles.of |= dict.fromkeys(set(names) - set(table.names) - {"population"}, "the place")
    table, sources, places = _with_sources(table, problem, options, mapping, roles, places)
    names = table.names if "values" in roles.of else names
    regions, curve = read_regions(table, options, roles)
    per_region = places.count if places else 1
    curve = curve * per_region + (places.place if places else 0)
    check_size(table.path, cells=len(regions) * per_region * len(problem.days) * len(problem.outputs))

    unit_days = Steps.of(problem, step_days).unit_days
    first_date = origin and origin + datetime.timedelta(problem.days[0] * unit_days)
    finder = TimeFinder(table, problem, options, roles, curve, first_date)
    rows = Rows(table, curve, *finder.find(time_columns(table, problem, roles.taken(table))), {})
    roles.give("a filter", [each for each in filters if each.name not in roles.of])
    rows = _current_rows(rows, sources, options, roles, problem, runs, unit_days, bool(places))
    if places:
        for output, each in rows.series.items():
            replace(places, place=rows.curve % per_region).require_place(rows.table, output, each.values)

    alignment = align(table.path, problem, rows.times, origin, step_days, sources)
    matches = _matches(rows, alignment, problem, options, runs)
    alignment = _anchored(table.path, alignment, matches, origin, options)
    if (date := as_date(options.as_of)) and rows.versions is None:
        is_over = alignment.times.numbers <= date.toordinal()  # a week that had begun was not known yet
        matches = [
            replace(match, curves=[own[is_over[own]] for own in match.curves if is_over[own[0]]])
            for match in matches
        ]
    layers = _laid_out(rows, matches, alignment, problem, len(regions) * per_region)
    if places:
        layers = {key: places.onto_outputs(each) for key, each in layers.items()}
        check_readings(table, layers["values"])
    kept = ~np.isnan(layers["values"]).all(axis=(1, 2))
    _check_overlap(table.path, alignment, kept.any())
    if not kept.all():
        empty = listed(regions[~kept].tolist())
        notify(
            f"{table.path}: regions with no value on the surrogate's days are left out: {empty}.",
            OutsideHorizon,
        )
    values, spans = (layers.pop(key)[kept] for key in ("values", "spans"))
    population = read_population(rows.table, rows.curve // per_region, kept, options, roles)
    relations = by_field({match.output: match.relation for match in matches}, whole.outputs)
    return Observed(
        tuple(regions[kept].tolist()),
        values,
        tuple(relations.get(output) is Relation.COLUMN_TOTAL for output in whole.outputs),
        population,
        alignment.origin.isoformat() if alignment.origin else None,
        spans if (spans > 1).any() else None,
        tuple(output for output, relation in relations.items() if relation is Relation.OUTPUT_TOTAL),
        alignment.steps.unit_days,
        f"{_understood(table.path, matches, values, alignment)} {roles.describe(names)}",
        version=None if rows.versions is None else str(datetime.date.fromordinal(int(rows.versions.max()))),
        **_precision({key: each[kept] for key, each in layers.items()}),
    )


def _with_sources(
    table: Table,
    problem: Problem,
    options: ObservedOptions,
    mapping: dict[str, str],
    roles: Roles,
    places: Whereabouts | None,
) -> tuple[Table, dict[str, Source], Whereabouts | None]:
    times = time_columns(table, problem, roles.taken(table))
    if times or options.time_column or (found := stacked(table, problem, mapping)) is None:
        return table, match_outputs(table, problem, options, mapping, roles, times), places
    long, source, output = found
    roles.of[source.column] = "observed"
    return (
        long,
        {output: source},
        places and replace(places, place=places.place.repeat(len(long) // len(table))),
    )


def _current_rows(
    rows: Rows,
    sources: dict[str, Source],
    options: ObservedOptions,
    roles: Roles,
    problem: Problem,
    runs: np.ndarray | None,
    unit_days: float,
    has_places: bool,
) -> Rows:
    if date := as_date(options.as_of):
        rows = rows.known_on(date)
    rows = rows.take(np.any([each.rows(rows.table) for each in sources.values()], axis=0))
    extents = (
        {} if runs is None else {name: Extent.of(runs[..., problem.outputs.index(name)]) for name in sources}
    )
    places = np.lexsort((rows.times.numbers, rows.curve)).argsort()
    rows = replace(rows, series=read_series(rows.table, sources, options, roles, extents.get, places))
    rows = rows.distinct(roles, "region, place and day" if has_places else "region and day")
    rows = rows.current(options, unit_days).with_absent_days(options.absent_days)
    return rows.with_late_reports(options, roles, unit_days)


def _matches(
    rows: Rows, alignment: Alignment, problem: Problem, options: ObservedOptions, runs: np.ndarray | None
) -> list[Match]:
    path, sources = rows.table.path, {output: each.source for output, each in rows.series.items()}
    totals, averages = (
        by_output(key, getattr(options, key), sources) for key in ("cumulative", "average_days")
    )
    periods, matches = _periods(path, options.period_days, sources), []
    for output, each in rows.series.items():
        is_total = None if options.cumulative_outputs is None else output in options.cumulative_outputs
        side = Side(output, _course(runs, problem.outputs.index(output)), is_total)
        told = (totals.get(output), periods.get(output), averages.get(output))
        matches.append(match_column(path, each, rows.curve, alignment, side, *told))
    return matches


def _periods(path: Path, period_days: Any, sources: dict[str, Source]) -> dict[str, float]:
    periods = by_output("period_days", period_days, sources)
    censuses = [
        output for output, each in sources.items() if Name.of(each.name).census or Name.of(output).census
    ]
    if is_number(period_days) and period_days > 1 and 0 < len(censuses) < len(sources):
        notify(
            f"{path}: period_days is not applied to the census {listed([sources[name].name for name in censuses])}. "
            f"To sum it too, name each column, as in period_days={{{sources[censuses[0]].column}: {period_days}}}."
        )
        periods |= dict.fromkeys(censuses, 1)
    return periods


def _course(runs: np.ndarray | None, output: int) -> Course | None:
    return None if runs is None else Course.of([run[~np.isnan(run)] for run in runs[..., output]])


def _anchored(
    path: Path,
    alignment: Alignment,
    matches: list[Match],
    origin: datetime.date | None,
    options: ObservedOptions,
) -> Alignment:
    """The alignment once the periods are known: rows stand at their ends, and day 0 has its date."""
    steps, times = alignment.steps, alignment.times
    period = max(
        (each.period for each in matches if each.period and each.period > steps.length), default=None
    )
    marks = options.period_dated or (
        "middle" if any(Name.of(each.series.name).centred for each in matches) else None
    )
    has_sums = period or (steps.length < 7 and any(each.relation.has_totals for each in matches))
    if marks is None and times.ends is not None and has_sums:
        times = replace(times, numbers=times.ends, marks="end")
    times = at_period_ends(times, marks, period, steps)
    if times.dated and origin is None:
        alignment = Alignment.from_first_row(times, steps, period)
        first = "the first day of its first period" if period else "its first date"
        notify(
            f"{path}: {first}, {alignment.date_of(steps.days[0])}, is taken as day {steps.days[0]:g} of the "
            "simulation. Set start_date, the date of day 0, to change that."
        )
        return alignment
    alignment = Alignment(times, steps, times.origin or origin)
    is_told = options.period_days is not None or options.average_days is not None
    if period and times.marks is None and not is_told and not any(each.is_window for each in matches):
        _check_dating(path, alignment, period)
    return alignment


def _check_dating(path: Path, alignment: Alignment, period: float) -> None:
    """Nothing says which day of its period a date is. It is the last, unless there are signs of the first."""
    times, elapsed = alignment.times, alignment.elapsed
    if not ((elapsed + 1) % period).any():
        return  # the periods then start with the simulation
    are_mondays = times.dated and (times.numbers % 7 == 1).all()
    if elapsed.min() == 0 or are_mondays:
        sign = "has Mondays for dates" if elapsed.min() else "starts on the simulation's first day"
        raise UserError(
            f"{path} {sign}, so it is unclear which days its values cover. Set period_dated=start if each is a sum "
            "from its date on, period_dated=end if it is a sum up to its date, or period_days=1 for values of "
            "single days."
        )
    notify(
        f"{path}: each date is read as the last day of its period. If it is the first, set period_dated=start."
    )


def _laid_out(
    rows: Rows, matches: list[Match], alignment: Alignment, problem: Problem, curves: int
) -> dict[str, np.ndarray]:
    """The (curve, day, output) "values" and "spans", and any layers of the series."""
    shape = (curves, len(problem.days), len(problem.outputs))
    layers = {"values": np.full(shape, np.nan), "spans": np.ones(shape, dtype=int)}
    for match in matches:
        index = problem.outputs.index(match.output)
        match.lay_out(
            rows.table, rows.curve, alignment, layers["values"][..., index], layers["spans"][..., index]
        )
        for key, layer in match.laid_layers(rows.table, rows.curve, alignment, shape[:2]).items():
            layers.setdefault(key, np.full(shape, np.nan))[..., index] = layer
    return layers


def _precision(layers: dict[str, np.ndarray]) -> dict[str, Any]:
    """The layers as fields of `Observed`."""
    found = {"sample_sizes": layers.get("size")}
    if "lower" in layers and (is_bounded := layers["lower"] < layers["upper"]).any():
        found |= {key: np.where(is_bounded, layers[key], np.nan) for key in ("lower", "upper")}
    if "variance" in layers:
        found["standard_errors"] = np.sqrt(layers["variance"])
    if "completeness" in layers:
        found["completeness"] = np.nan_to_num(layers["completeness"], nan=1)
        found["completeness_sd"] = np.nan_to_num(layers.get("final_error", 0 * layers["completeness"]))
    return found


def _check_overlap(path: Path, alignment: Alignment, overlaps: bool) -> None:
    days, known, origin = alignment.days, alignment.steps.days, alignment.origin
    horizon = f"days {known[0]:g} to {known[-1]:g}" + (f", with day 0 on {origin}" if origin else "")
    if not overlaps and (alignment.slots < 0).all() and ((known[0] < days) & (days < known[-1])).any():
        length = alignment.steps.length
        raise NoOverlap(
            f"{path} has no value on the days that the surrogate predicts ({horizon}): its rows fall between them. "
            f"If a row of the simulator stands for the {length:g} days from its own on, set step_days={length:g}. "
            "Otherwise renumber the days, or for dates set start_date, the date of day 0."
        )
    if not overlaps:
        raise NoOverlap(
            f"{path} has no value on the days that the surrogate predicts ({horizon}): it covers days "
            f"{days.min():g} to {days.max():g}. Renumber its days, or for dates set start_date, "
            "the date of day 0."
        )
    if outside := len(np.unique(days[alignment.slots < 0])):
        notify(
            f"{path}: {outside} of its days are left out, since the surrogate predicts {horizon}.",
            OutsideHorizon,
        )


def _understood(path: Path, matches: list[Match], values: np.ndarray, alignment: Alignment) -> str:
    steps, seen = alignment.steps, ~np.isnan(values)
    first, last = steps.days[seen.any(axis=(0, 2))][[0, -1]]
    line = f"{path.name} has {seen.sum():,} values"
    line += f" of {len(values):,} regions" if len(values) > 1 else ""
    line += f" on {'days' if steps.unit_days == 1 else 'steps'} {first:g} to {last:g}"
    line += f" ({alignment.date_of(first)} to {alignment.date_of(last)})" if alignment.origin else ""
    line += f", a step being {period_words(steps.length)}" if steps.are_periods else ""
    return f"{line}. {'; '.join(match.describe(steps) for match in matches)}."
