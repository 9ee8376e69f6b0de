"""Observations by place. Each place is read as a region would be, and then laid on its own outputs."""

from dataclasses import dataclass, replace

import numpy as np

from inp_lightning.data.formats.grouping import first_rows
from inp_lightning.data.formats.spelling import listed
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.regions import REGION_NAMES
from inp_lightning.data.places import NODES, NOWHERE, Places
from inp_lightning.data.reading.run_columns import split
from inp_lightning.errors import UserError, notify

MOST_READINGS = 3_500  # a region's likelihood holds a covariance matrix between its readings


@dataclass(frozen=True, eq=False)
class Whereabouts:
    """Each row's index among the `places`. One more stands for rows that name none."""

    places: Places
    place: np.ndarray

    @classmethod
    def take(cls, table: Table, places: Places) -> tuple[Table, "Whereabouts"]:
        """The table without its columns of place. `county`, say, stands for `node` if it names nodes."""
        columns = [column for axis in places.axes if (column := table.find(axis))]
        if not columns and places.axes == NODES:
            others = [column for name in REGION_NAMES if (column := table.find(name))]
            named = [
                (places.find((label,) for label in each.labels()[0]) != NOWHERE).mean() for each in others
            ]
            columns = [others[int(np.argmax(named))]] if max(named, default=0) > 0.5 else []
        if len(columns) < len(places.axes):
            return table, cls(places, np.full(len(table), len(places)))
        group = split(table, np.zeros(len(table), np.int32), columns)
        labels = [tuple(column[row] for column in columns) for row in first_rows(group)]
        place = np.where([any(each) for each in labels], places.find(labels), len(places))[group]
        columns[0].refuse(
            place == NOWHERE,
            f"names no place of the simulator, which has {places}, such as "
            f"{listed([', '.join(each) for each in places.labels[:3]])}. Mend it, or remove the row",
        )
        if "population" not in places.groups and (population := table.find("population")):
            notify(
                f"{table.path}: its population is not used, since each place is compared with its own outputs."
            )
            columns.append(population)
        kept = tuple(column for column in table.columns if column not in columns)
        return replace(table, columns=kept), cls(places, place)

    @property
    def count(self) -> int:
        return len(self.places) + 1

    def require_place(self, table: Table, field: str, values: np.ndarray) -> None:
        if (
            field in self.places.fields
            and (lacking := (self.place == len(self.places)) & ~np.isnan(values)).any()
        ):
            raise UserError(
                f"{table.path}, row {table.rows[lacking.argmax()]}: {field!r} is predicted at {self.places}. Say "
                f"where each value was seen, under {listed(self.places.axes)}. To fit to a total, have the "
                "simulator return it as an output of its own."
            )

    def onto_outputs(self, values: np.ndarray) -> np.ndarray:
        """Map (region x place, day, group) to (region, day, output)."""
        places = self.places
        values = values.reshape(-1, self.count, *values.shape[1:])
        laid = values[:, places.place_of, :, places.group_of].transpose(1, 2, 0)
        # An output that has no place may stand in a row of its own, or be repeated at each place.
        laid[..., places.placeless] = np.fmax.reduce(values[..., len(places.fields) :], axis=1)
        return laid


def check_readings(table: Table, values: np.ndarray) -> None:
    if (most := int((~np.isnan(values)).sum(axis=(1, 2)).max())) > MOST_READINGS:
        raise UserError(
            f"{table.path} has {most:,} values for one fit, and the limit is {MOST_READINGS:,}. Sum them by "
            "week, or keep fewer places or days."
        )
