"""What a column's name suggests that it holds, in the spellings of common modelling tools."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.places import AXES, output_name

DAY_NAMES = ("day", "date", "days", "dates")
CLOCK_NAMES = ("time", "t")
REPLICATE_NAMES = ("replicate", "rep", "replication", "run", "run_id", "seed")
SCENARIO_NAMES = ("scenario", "scenario_id", "siminputrow")
COUNTER_NAMES = ("id", "index")
ROW_NAMES = "index"
CACHED_NAMES = 10_000
LONGEST_SYMBOL = 2  # names this short may differ by case alone, as the alleles a and A do


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_STEPS = _set("step steps tick ticks timestep timesteps tstep ti cycle")
# A run may hold several rows for each of these.
_SPANS = _set("week weeks wk epiweek month months year years yr generation gen period round")
_TIMES = _set(
    "time times t tt timevec tvec yearvec datevec tspan tout timestamp datetime timepoint simtime clock day days "
    "date dates doy hour hours jour tag dia giorno dag fecha datum zeit temps tiempo tempo tijd"
)
_UNITS = _set("in s sec seconds min minutes h hr hrs d y")
_NUMBERING = _set("x id no nr num number idx index")
_OF_THE_MODEL = _set("sim simulation simulated model current of elapsed since start count counter")
_RUNS = _set(
    "replicate rep repl replica replication repeat repetition run sim simulation iteration iter trial "
    "realization realisation seed sample draw member ensemble particle trajectory traj chain experiment batch "
    "job task runid simid runno runnum runnumber randomseed rngseed rng"
)
_DESIGN_ROWS = _set("design point row case set scenario param params parameter config combination combo lhs")
_STRATA = _set("node patch age agegroup group region county district site location stratum deme strain")
_AGENTS = _set("agent agentid who turtle person individual unique")
_NAMES_OF_OUTPUTS = _set(
    "variable var output metric measure compartment species observable quantity reporter"
)
_NAMES = _NAMES_OF_OUTPUTS | _set("name key state status series channel outcome indicator statistic type")
_VALUES = _set("value values val count counts n y result number amount")
_STAMPS = _set(
    "release released publication published publish issue issued asof vintage version created updated modified "
    "written saved exported downloaded extracted run wall wallclock update lastupdated extract snapshot "
    "download revision revised"
)
_PER_STEP = _set("new flow incidence incident inc daily weekly")


@lru_cache(maxsize=CACHED_NAMES)
def _words(name: str) -> list[str]:
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    return name_key(re.sub("(?<=[a-z])(?=[A-Z])", "_", plain)).split("_")


def _core(name: str, *decorations: frozenset[str]) -> list[str]:
    return [word for word in _words(name) if not any(word in each for each in decorations)]


def time_rank(name: str) -> int | None:
    """0 for `day` or `date`, 1 for `time` or `t`, 3 for other names of time, and None for the rest."""
    key = name_key(name)
    if key in DAY_NAMES or key in CLOCK_NAMES:
        return int(key in CLOCK_NAMES)
    core = _core(name, _NUMBERING, _OF_THE_MODEL)
    known = _TIMES | _STEPS | _SPANS
    return 3 if core and core[0] in known and all(word in known | _UNITS for word in core) else None


def is_stamp(name: str) -> bool:
    """Whether dates of this name say when a row was written, and not what it is about."""
    return bool(_STAMPS.intersection(_words(name))) or "as_of" in "_".join(_words(name))


def calendar_part(name: str) -> str | None:
    """Which of year, month, week and day the name is, if any."""
    core = _core(name, _NUMBERING, _OF_THE_MODEL)
    word = core[0].removesuffix("s") if core and time_rank(name) is not None else ""
    word = {"yr": "year", "doy": "day", "wk": "week", "epiweek": "week"}.get(word, word)
    return word if word in ("year", "month", "week", "day") else None


def is_step(name: str) -> bool:
    return time_rank(name) == 1 or bool(time_rank(name) and _STEPS.intersection(_words(name)))


def is_span(name: str) -> bool:
    return bool(time_rank(name)) and _core(name, _NUMBERING, _OF_THE_MODEL)[0] in _SPANS


def days_per_step(name: str | None) -> float | None:
    """7 where the name says that times are in weeks."""
    return (
        7
        if name and time_rank(name) and {"week", "weeks", "wk", "epiweek"}.intersection(_words(name))
        else None
    )


def run_rank(name: str) -> int | None:
    """Lower for a likelier name of a run's number or seed, and None for other names."""
    if (key := name_key(name)) in REPLICATE_NAMES:
        return REPLICATE_NAMES.index(key)
    core = _core(name, _NUMBERING, _set("random rand model mc stochastic"))
    is_run = name == ".id" or (core and all(word in _RUNS for word in core))
    return len(REPLICATE_NAMES) if is_run else None


def is_surely_run(name: str) -> bool:
    """Whether the name alone rules out a result, as `sample` or `trial` does not."""
    words = set(_words(name))
    is_marked = len(words) > 1 or any("seed" in word for word in words)
    return run_rank(name) is not None and (is_marked or name_key(name) in (*REPLICATE_NAMES, "sim", "rng"))


def numbered(name: str) -> tuple[str, str] | None:
    """The word and the number of a name such as `run_12`."""
    found = re.fullmatch(r"([A-Za-z]+)[ _.#=-]*(\d+)", name)
    return (found[1], found[2]) if found else None


def is_numbered_run(name: str) -> bool:
    return (parts := numbered(name)) is not None and run_rank(parts[0]) is not None


def is_identifier(name: str) -> bool:
    key, core = name_key(name), _core(name, _NUMBERING, _DESIGN_ROWS)
    return run_rank(name) is not None or key in SCENARIO_NAMES or (not core and key != "x")


def _is_among(name: str, words: frozenset[str]) -> bool:
    core = _core(name, _NUMBERING)
    return bool(core) and all(word in words for word in core)


def is_stratum(name: str) -> bool:
    return _is_among(name, _STRATA)


def is_agent(name: str) -> bool:
    return _is_among(name, _AGENTS)


def holds_names(name: str, surely: bool = False) -> bool:
    """Whether a long table's column of names would be called this."""
    return _is_among(name, _NAMES_OF_OUTPUTS if surely else _NAMES)


def holds_values(name: str) -> bool:
    return name_key(name) in _VALUES or name == "output_0"


def is_count_per_step(name: str) -> bool:
    words = set(_words(name))
    return bool(words & _PER_STEP) and not words & {"cum", "cumulative", "total"}


def place_names(columns: Iterable[str]) -> list[str]:
    """Those of the columns that are called `node`, or `row` and `column`."""
    by_key = {name_key(name): name for name in columns}
    return next(([by_key[axis] for axis in axes] for axes in AXES if by_key.keys() >= set(axes)), [])


def long_output_name(value: str, alone: bool, labels: dict[str, str]) -> str:
    """The output that a long table's `value` column holds, in the rows with these labels by column."""
    if where := place_names(labels):
        others = {column: label for column, label in labels.items() if column not in where}
        field = long_output_name(value, alone, others) if others else value
        return output_name(field, {name_key(column): labels[column] for column in where})
    parts = [f"{column}{label}" if label[:1].isdigit() else label for column, label in labels.items()]
    is_plain = alone and (holds_values(value) or any(map(holds_names, labels)))
    return "_".join(parts if is_plain else [value, *parts])
