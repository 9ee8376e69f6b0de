"""Draw a run's report again, or compare the runs in several folders.

python -m inp_lightning.report out
python -m inp_lightning.report sweep
python -m inp_lightning.report out other_out --output-dir comparison
"""

import argparse
from pathlib import Path

from inp_lightning.cli.messages import plain_messages
from inp_lightning.errors import UserError


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m inp_lightning.report", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folders", nargs="+", type=Path, help="the output_dir of a run or of a sweep")
    parser.add_argument(
        "--output-dir",
        type=Path,
        help="where a comparison goes: by default the first folder, or comparison/ in it if it is a run",
    )
    options = parser.parse_args()

    from inp_lightning.reporting.training.history import History
    from inp_lightning.reporting.training.sweep_page import find_runs, write_sweep_report

    runs, first = find_runs(options.folders), options.folders[0]
    if runs == [first] and not options.output_dir:
        from inp_lightning.reporting.training.page import write_run_report

        print(f"Open {write_run_report(first)}")
        return
    folder = options.output_dir or (first / "comparison" if first in runs else first)
    if History(folder).exists():
        raise UserError(f"{folder} is a run with a report of its own. Give another --output-dir.")
    table = write_sweep_report(runs, folder)[
        ["simulator", "arm", "seeds", "simulations", "scenarios", "mae", "mae_std"]
    ]
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    print(f"Open {folder / 'report.html'}")


if __name__ == "__main__":
    with plain_messages():
        main()
