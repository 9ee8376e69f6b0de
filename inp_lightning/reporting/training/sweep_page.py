"""Several runs side by side: error curves with their spread over seeds, and the table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from inp_lightning.data.files import write_atomically
from inp_lightning.data.formats.writer import write_table
from inp_lightning.errors import UserError
from inp_lightning.loop.checkpoint import CHOSEN
from inp_lightning.reporting.page import embed_figure, figure_style, render_page
from inp_lightning.reporting.training.figures import GREY, SET_NAMES, WIDTH, scale_errors
from inp_lightning.reporting.training.history import FOLDER, History, RoundRecord

ARM = ["simulator", "judged_on", "arm"]
METRICS = ["mae", "crps", "coverage_90", "noise_floor"]
FIGURES = ["scenarios", "simulations", *METRICS]


def find_runs(folders: Sequence[str | Path]) -> list[Path]:
    """The run folders at or below `folders`, each once."""
    found: dict[Path, Path] = {}
    for folder in map(Path, folders):
        runs = [path.parent for path in sorted(folder.rglob(FOLDER)) if History(path.parent).exists()]
        if not runs:
            raise UserError(f"{folder} holds no finished round. Give the output_dir of a run or a sweep.")
        found |= {run.resolve(): run for run in runs}
    return list(found.values())


def comparison_table(runs: Sequence[Path]) -> pd.DataFrame:
    """A row per arm and stage of its budget. An arm is the runs that differ only in seed."""
    rounds = pd.DataFrame(_round_row(entry, run) for run in runs for entry in History(run).entries()).dropna(
        subset="mae"
    )
    if rounds.empty:
        raise UserError("None of these runs has measured its error yet. Let them finish another round.")
    rounds["arm"] = _arm_names(rounds)
    rounds = pd.concat(_on_common_stages(arm) for _, arm in rounds.groupby(ARM))
    grouped = rounds.groupby([*ARM, "stage"])
    table = grouped[FIGURES].mean().assign(mae_std=grouped["mae"].std(), seeds=grouped.size())
    table["scenarios"] = table["scenarios"].round().astype(int)
    return table.reset_index().drop(columns="stage")


def _round_row(entry: RoundRecord, run: Path) -> dict[str, object]:
    """`stage` is what the budget counts: runs, failed ones included, or else scenarios."""
    row = entry.row
    replicates = entry.labels.get("replicates") or round(row["simulations"] / row["scenarios"])
    return {
        **entry.labels,
        "replicates": str(replicates),
        "folder": str(run),
        "judged_on": entry.judged_on,
        "stage": row["simulations"] + row["failed_runs"] if replicates == CHOSEN else row["scenarios"],
        "scenarios": row["scenarios"],
        "simulations": row["simulations"],
        **{name: entry.metric(name) for name in METRICS},
    }


def _arm_names(rounds: pd.DataFrame) -> pd.Series:
    names = rounds["model"] + ", " + rounds["acquisition"] + ", batch " + rounds["batch_size"].astype(str)
    is_mixed = rounds.groupby("simulator")["replicates"].transform("nunique") > 1
    names[is_mixed] += ", replicates " + rounds["replicates"][is_mixed]
    # Two runs with the same labels and seed differ in some other setting, which their folders name.
    clashes = rounds.groupby(["simulator", "judged_on", names, "seed"])["folder"].transform("nunique") > 1
    settings = rounds["folder"].str.replace(r"[,+/]?\bseed[=-]\d+", "", regex=True)
    names[clashes] += " (" + settings[clashes] + ")"
    return names


def _on_common_stages(arm: pd.DataFrame) -> pd.DataFrame:
    """Where seeds end their rounds at different numbers of runs, each is read off between its own rounds."""
    if (arm["replicates"] != CHOSEN).any():
        return arm
    stages, names = np.unique(arm["stage"]), arm[ARM].iloc[0]
    seeds = (seed.groupby("stage")[FIGURES].last().reindex(stages) for _, seed in arm.groupby("folder"))
    filled = pd.concat(seed.interpolate("index", limit_area="inside") for seed in seeds)
    return filled.dropna(subset="mae").rename_axis("stage").reset_index().assign(**names)


def last_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Each arm's last row, with its MAE at `common_runs`: the most that all arms of its simulator reached."""
    last = table.groupby(ARM).tail(1).set_index(ARM)
    last["common_runs"] = last.groupby(["simulator", "judged_on"])["simulations"].transform("min")
    last["common_mae"] = pd.Series(
        {
            arm: np.interp(last["common_runs"][arm], rows["simulations"], rows["mae"], left=np.nan)
            for arm, rows in table.groupby(ARM)
        }
    )
    return last.reset_index().sort_values(["simulator", "common_mae", "mae"])


def write_sweep_report(runs: Sequence[Path], folder: Path) -> pd.DataFrame:
    """Write report.html and comparison.csv, and return each arm's last row."""
    table = comparison_table(runs)
    last = last_rows(table)
    with figure_style():
        figure = embed_figure(_curves_figure(table))
    write_table(table, folder / "comparison.csv")
    page = render_page("sweep.html", figure=figure, rows=last.to_dict("records"), run_count=len(runs))
    write_atomically(folder / "report.html", page)
    return last


def _curves_figure(table: pd.DataFrame) -> Figure:
    panels = table.groupby(["simulator", "judged_on"])
    figure = Figure(figsize=(WIDTH, 4.2 * len(panels)))
    for axes, ((simulator, judged_on), panel) in zip(
        figure.subplots(len(panels), squeeze=False).flat, panels, strict=True
    ):
        for place, (arm, rows) in enumerate(panel.groupby("arm")):
            (line,) = axes.plot(
                rows["simulations"], rows["mae"], "os^"[place // 8 % 3] + "-", label=arm, ms=4
            )
            low, high = (
                (rows["mae"] + side * rows["mae_std"]).clip(lower=rows["mae"] / 4) for side in (-1, 1)
            )
            axes.fill_between(rows["simulations"], low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        if panel["noise_floor"].notna().any():
            axes.axhline(panel["noise_floor"].mean(), color=GREY, linestyle="--", label="noise floor")
        axes.set(title=simulator, xlabel="simulator runs", ylabel=f"MAE on {SET_NAMES[judged_on]}")
        scale_errors(axes, panel[["mae", "noise_floor"]].to_numpy().ravel())
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
    return figure
