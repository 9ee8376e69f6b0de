"""The regions of an observed file, and their populations."""

import numpy as np

from inp_lightning.data.formats.grouping import first_rows
from inp_lightning.data.formats.spelling import name_key
from inp_lightning.data.formats.table import Table
from inp_lightning.data.observed.options import ObservedOptions
from inp_lightning.data.observed.roles import Roles
from inp_lightning.data.reading.geography import FIPS_NAMES, read_fips

OTHER_NAMES = ("geo_value", "jurisdiction", "area_name", "area", "geography", "province", "district", "city")
REGION_NAMES = (
    "region",
    *FIPS_NAMES,
    "location",
    "combined_key",
    "county",
    "state",
    "country",
    "name",
    *OTHER_NAMES,
)


def read_regions(table: Table, options: ObservedOptions, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """The regions' names in sorted order, and each row's index among them."""
    column = roles.find(table, "the region", options.region_column, REGION_NAMES)
    if (
        column is None
        and options.region_column is None
        and table.row_names
        and table.row_names[0][:1].isalpha()
    ):
        column = table.row_names
    if column is None:
        return np.array([""]), np.zeros(len(table), np.int32)
    column.refuse(column.equals(""), "names no region. Name one in every row")
    labels, codes = column.labels()
    is_county = name_key(column.name) in FIPS_NAMES and max(map(len, labels)) >= 4
    names, merged = np.unique(
        read_fips(table, column)[first_rows(codes)] if is_county else labels, return_inverse=True
    )
    column.refuse_twins(names.tolist(), merged[codes], "region", "Spell them alike")
    return names, merged[codes]


def read_population(
    table: Table, region: np.ndarray, kept: np.ndarray, options: ObservedOptions, roles: Roles
) -> np.ndarray | None:
    column = roles.find(table, "the population", options.population_column, ["population"])
    if column is None:
        return None
    people = table.numbers(column)
    column.refuse((people <= 0) & kept[region], "is not a number of people above 0. Mend it")
    population = np.full(len(kept), np.nan)
    np.fmax.at(population, region, people)
    column.refuse(
        people < population[region], "differs from the population in other rows of its region. Give one"
    )
    column.refuse((np.isnan(population) & kept)[region], "leaves its region with no population. Fill it in")
    return population[kept]
