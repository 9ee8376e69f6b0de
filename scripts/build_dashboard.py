"""Save a W&B workspace that overlays MAE curves by model and acquisition. Needs the dashboard extra."""

import argparse

import wandb_workspaces.reports.v2 as panels
import wandb_workspaces.workspaces as workspaces

from inp_lightning.reporting.training.tracking import X_AXIS

CURVES = {"test_mae": True, "val_mae": True, "test_crps": True, "test_coverage_90": False}  # on a log axis?


def dashboard(entity: str, project: str) -> workspaces.Workspace:
    curves = [
        panels.LinePlot(title=name, x=X_AXIS, y=[name], log_y=on_log_axis, groupby_rangefunc="stddev")
        for name, on_log_axis in CURVES.items()
    ]
    times = [
        panels.LinePlot(x=X_AXIS, y=[f"{phase}_seconds"]) for phase in ("simulating", "training", "scoring")
    ]
    labels = [workspaces.Config(name) for name in ("simulator", "model", "acquisition", "batch_size")]
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="Error per simulation",
        sections=[
            workspaces.Section(name="Error", panels=curves, is_open=True),
            workspaces.Section(
                name="Predictions", panels=[panels.MediaBrowser(media_keys=["summary_figure"])]
            ),
            workspaces.Section(name="Time", panels=times),
        ],
        runset_settings=workspaces.RunsetSettings(groupby=labels),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("entity")
    parser.add_argument("--project", default="inp-lightning")
    parser.add_argument("--dry-run", action="store_true", help="print the workspace and send nothing")
    options = parser.parse_args()
    workspace = dashboard(options.entity, options.project)
    print(workspace if options.dry_run else workspace.save().url)


if __name__ == "__main__":
    main()
