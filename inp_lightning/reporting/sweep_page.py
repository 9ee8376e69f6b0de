"""Several runs side by side: error curves with their spread over seeds, and the table."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from inp_lightning.data.files import write_atomically
from inp_lightning.data.tables.writer import write_table
from inp_lightning.errors import UserError
from inp_lightning.reporting.history import FOLDER, History
from inp_lightning.reporting.page import embed_figure, figure_style, render_page
from inp_lightning.reporting.run_figures import GREY, SET_NAMES, WIDTH, scale_errors

ARM = ["simulator", "judged_on", "arm"]
FIGURES = ["simulations", "mae", "crps", "coverage_90", "noise_floor"]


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
    """A row per arm and number of scenarios. An arm is the runs that differ only in seed."""
    rounds = pd.DataFrame(
        {
            **entry.labels,
            "folder": str(run),
            "judged_on": entry.judged_on,
            "scenarios": entry.row["scenarios"],
            "simulations": entry.row["simulations"],
            **{name: entry.metric(name) for name in FIGURES[1:]},
        }
        for run in runs
        for entry in History(run).entries()
    ).dropna(subset="mae")
    if rounds.empty:
        raise UserError("None of these runs has measured its error yet. Let them finish another round.")
    rounds["arm"] = (
        rounds["model"] + ", " + rounds["acquisition"] + ", batch " + rounds["batch_size"].astype(str)
    )
    # Two runs with the same labels and seed differ in some other setting, which their folders name.
    clashes = rounds.groupby([*ARM, "seed"])["folder"].transform("nunique") > 1
    settings = rounds["folder"].str.replace(r"[,/]?\bseed=\d+", "", regex=True)
    rounds.loc[clashes, "arm"] += " (" + settings[clashes] + ")"
    grouped = rounds.groupby([*ARM, "scenarios"])
    return grouped[FIGURES].mean().assign(mae_std=grouped["mae"].std(), seeds=grouped.size()).reset_index()


def write_sweep_report(runs: Sequence[Path], folder: Path) -> pd.DataFrame:
    """Write report.html and comparison.csv, and return each arm's last row."""
    table = comparison_table(runs)
    last = table.groupby(ARM).tail(1).sort_values(["simulator", "mae"])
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
        axes.set(title=simulator, xlabel="simulations", ylabel=f"MAE on {SET_NAMES[judged_on]}")
        scale_errors(axes, panel[["mae", "noise_floor"]].to_numpy().ravel())
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
    return figure
