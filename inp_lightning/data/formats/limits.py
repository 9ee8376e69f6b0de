"""How large a table may be. Each limit is checked before the memory that it guards is taken."""

from pathlib import Path

from inp_lightning.errors import UserError

LIMITS = {"bytes": 2_000_000_000, "rows": 20_000_000, "columns": 5_000, "cells": 200_000_000}


def check_size(path: Path, remedy: str = "Keep fewer runs, days or columns", **counts: int) -> None:
    for unit, count in counts.items():
        if count > LIMITS[unit]:
            raise UserError(f"{path} comes to more than the limit of {LIMITS[unit]:,} {unit}. {remedy}.")
