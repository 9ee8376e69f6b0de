"""Who meets whom: age groups, and a contact matrix for each place."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from inp_lightning.data.reading.geography import read_matrix
from inp_lightning.errors import UserError

AGE_GROUP_STARTS = (0, 10, 20, 25, 30, 40, 50, 60, 70, 80)
MODELLED_YEARS = 100

# Daily contacts of someone who goes to each place (Mistry et al. 2021).
CONTACT_WEIGHTS = {"household": 4.11, "school": 11.41, "work": 8.07, "community": 2.79}


@dataclass(frozen=True, eq=False)
class Contacts:
    """`age_shares` is (age,). `by_place` holds (age, age): one person's daily contacts with each group."""

    age_shares: np.ndarray
    by_place: dict[str, np.ndarray]


def load_contacts(
    ages: str | Path | None = None, matrices: Mapping[str, str | Path | None] | None = None
) -> Contacts:
    """Files are by year of age, from 0. Where one is not given, a formula stands in."""
    matrices = matrices or {}
    if unknown := set(matrices) - set(CONTACT_WEIGHTS):
        raise UserError(f"simulator.contacts has {sorted(unknown)}. Use {', '.join(CONTACT_WEIGHTS)}.")
    years = np.arange(MODELLED_YEARS)
    people = 1 / (1 + np.exp((years - 72) / 9)) if ages is None else _read_ages(ages)
    shares = np.add.reduceat(people, AGE_GROUP_STARTS)

    by_place = {}
    for place, weight in CONTACT_WEIGHTS.items():
        path = matrices.get(place)
        by_year = _modelled_contacts(place, people) if path is None else _read_contacts(path)
        size = min(len(people), len(by_year))
        # The last year of a table stands for all older people too.
        oldest_pooled = np.add.reduceat(people, np.arange(size))
        meetings = np.add.reduceat(oldest_pooled[:, None] * by_year[:size], AGE_GROUP_STARTS, axis=0)
        meetings = np.add.reduceat(meetings, AGE_GROUP_STARTS, axis=1)
        by_place[place] = weight * (meetings + meetings.T) / 2 / shares[:, None]
    if not sum(matrix.sum() for matrix in by_place.values()):
        raise UserError("The matrices of simulator.contacts hold only zeros. Give some contacts.")
    return Contacts(shares / shares.sum(), by_place)


def _modelled_contacts(place: str, people: np.ndarray) -> np.ndarray:
    """Each row sums to the share of that age who go to the place."""
    age = np.arange(len(people))
    gap = np.abs(age[:, None] - age)

    def near(years: float, spread: float) -> np.ndarray:
        return np.exp(-0.5 * ((gap - years) / spread) ** 2)

    everyone = np.ones(len(age))
    attending, affinity = {
        "household": (everyone, near(0, 4) + 0.5 * near(29, 6) + 0.03),
        "school": (0.95 * ((age >= 4) & (age < 19)) + 0.35 * ((age >= 19) & (age < 25)), near(0, 2) + 0.05),
        "work": (0.75 * ((age >= 20) & (age < 65)) + 0.15 * ((age >= 65) & (age < 75)), near(0, 15) + 1),
        "community": (everyone, near(0, 10) + 1),
    }[place]
    partners = affinity * attending * people
    return attending[:, None] * partners / partners.sum(axis=1, keepdims=True)


def _read_ages(path: str | Path) -> np.ndarray:
    table = _read_counts(path)
    if table.shape[1] != 2 or not np.array_equal(np.sort(table[:, 0]), np.arange(len(table))):
        raise UserError(f"{path} is not a table of ages. Give rows of age,count for each year from 0.")
    people = table[np.argsort(table[:, 0]), 1]
    if not np.add.reduceat(people, AGE_GROUP_STARTS).all():
        raise UserError(f"{path} has nobody in one of the age groups from {AGE_GROUP_STARTS}. Fill each.")
    return people


def _read_contacts(path: str | Path) -> np.ndarray:
    matrix = _read_counts(path)
    if matrix.shape[0] != matrix.shape[1]:
        raise UserError(f"{path} has shape {matrix.shape}. Give a square matrix by year of age.")
    return matrix


def _read_counts(path: str | Path) -> np.ndarray:
    table = read_matrix(path)
    if len(table) <= AGE_GROUP_STARTS[-1]:
        raise UserError(
            f"{path} has {len(table)} rows. Give one per year of age, 0 to {AGE_GROUP_STARTS[-1]} or more."
        )
    if not (table >= 0).all():
        raise UserError(f"{path} holds a negative number. Give numbers of 0 or more.")
    return table
