"""What to say of outputs that behave like no result."""

from collections.abc import Sequence

import numpy as np

from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.places import find_places
from inp_lightning.data.reading.clocks import FEWEST_STEPS, quoted
from inp_lightning.data.reading.names import is_numbered_run, run_rank, time_rank


def remarks_on_outputs(names: Sequence[str], outputs: np.ndarray, has_time: bool) -> list[str]:
    """`outputs` is (scenario, replicate, day, output)."""
    if len(names) < 2:
        return []
    if places := find_places(tuple(names)):
        fields = zip(places.fields, places.columns, strict=True)
        suspects = {name: at for name, at in fields if _is_a_setting(outputs[..., at[0]])}
        return _remarks_on_settings({name: outputs[..., at] for name, at in suspects.items()})
    series = dict(zip(names, np.moveaxis(outputs, -1, 0), strict=True))
    remarks = [
        f"{name!r} is read as an output, but {reason}. If it is time, set "
        f"simulator.time_column={quoted(name)}. To leave it out, name the others in simulator.outputs."
        for name, values in series.items()
        if (reason := _likeness_to_time(name, values, has_time))
    ]
    if len(runs := [name for name in names if is_numbered_run(name)]) > 1:
        remarks.append(
            f"{listed(runs, 3)} are read as outputs, but are named like runs. If they are, give them rows of "
            "their own under one output, with a column 'replicate'."
        )
    if labels := [name for name in names if run_rank(name) is not None]:
        remarks.append(
            f"{listed(labels, 3)} is read as an output, but is named like a run's number. To leave it out, name "
            "the others in simulator.outputs."
        )
    if flat := [name for name, values in series.items() if _is_flat_in_each_run(values)]:
        remarks.append(
            f"{listed(flat, 6)} is read as an output, but never changes within a run. If it is a parameter, "
            "list it as one. If it numbers the runs, name the outputs in simulator.outputs."
        )
    return remarks + _remarks_on_settings(series)


def _remarks_on_settings(series: dict[str, np.ndarray]) -> list[str]:
    fixed = [name for name, values in series.items() if _is_a_setting(values)]
    is_read, it = (
        ("is read as an output, but is", "it")
        if len(fixed) == 1
        else ("are read as outputs, but are", "them")
    )
    remark = (
        f"{listed(fixed, 6)} {is_read} the same in every row. To leave {it} out, name {it} in "
        "simulator.unused_columns."
    )
    return [remark] if fixed else []


def _is_a_setting(values: np.ndarray) -> bool:
    """An output that stays at 0 may just be rare."""
    first = values[0, 0][np.isfinite(values[0, 0])]
    if len(first) < FEWEST_STEPS or np.ptp(first) or not first[0]:
        return False
    return bool(np.nanmin(values) == np.nanmax(values))


def _likeness_to_time(name: str, values: np.ndarray, has_time: bool) -> str | None:
    first = values[0, 0][np.isfinite(values[0, 0])]
    if len(first) >= FEWEST_STEPS and np.ptp(first) and (np.diff(first) >= 0).all():
        low, high = (extreme.reduce(values, axis=(0, 1)) for extreme in (np.fmin, np.fmax))
        if len(values) > 1 and not (low < high).any():
            return "rises alike in every run, as time does"
        if len(values) == 1 and not has_time and np.allclose(np.diff(first), first[1] - first[0]):
            return "counts up evenly, and will be read as time if it does so alike in all runs"
    return "is named like time" if time_rank(name) is not None else None


def _is_flat_in_each_run(values: np.ndarray) -> bool:
    first = values[0, 0][np.isfinite(values[0, 0])]
    if not len(first) or np.ptp(first):
        return False
    low, high = (extreme.reduce(values, axis=2) for extreme in (np.fmin, np.fmax))
    curves = np.count_nonzero(np.isfinite(values).sum(axis=2) > 1)
    return bool(curves > 1 and not (low < high).any() and np.nanmin(low) < np.nanmax(low))
