"""CityCOVID fitted to Chicago's hospital census and deaths, beside the posterior of Robertson et al.

Their CRPS is of 100 reruns of the simulator, which we cannot run. So both posteriors are also scored through our
surrogate's mean curves, and the surrogate is scored on their reruns, which it has not trained on.
"""

from functools import partial

import numpy as np
import pandas as pd

import inp_lightning as inp
from benchmarks.calibration.common import parser_of, trained
from benchmarks.common import print_table

PARAMETERS = ["exposure_rate", "seeding_time", "stay_at_home", "protective_behaviors"]


def crps(curves: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Of a (member, day, output) ensemble, by output, averaged over the days on which all outputs are observed."""
    complete = ~np.isnan(observed).any(1)
    members = curves[:, complete]
    return (
        np.abs(members - observed[complete]).mean((0, 1))
        - np.abs(members - members[:, None]).mean((0, 1, 2)) / 2
    )


def main() -> None:
    parser = parser_of(__doc__, needs_data=True)
    parser.add_argument("--model", default=None)
    options = parser.parse_args()
    data = options.data / "outside" / "citycovid"
    folder = options.output_dir / f"citycovid-{options.model or 'auto'}"
    study = trained(
        folder,
        partial(inp.TableSimulator, data / "runs.csv.gz", PARAMETERS),
        offline=True,
        model=options.model,
    )
    problem, observed = study.surrogate.problem, study.read_observed(data / "observed.csv")
    published = pd.read_csv(data / "published_posterior.csv")[PARAMETERS]
    reruns = pd.read_csv(data / "posterior_reruns.csv.gz")
    real = reruns[list(problem.outputs)].to_numpy().reshape(-1, len(problem.days), len(problem.outputs))
    at_reruns = study.surrogate.predict_mean(reruns[PARAMETERS].to_numpy()[:: len(problem.days)])
    fits = {"ours": study.calibrate(observed), "ours, drift=0": study.calibrate(observed, drift=0)}
    inp.write_calibration(fits["ours"], folder.with_name(f"{folder.name}-fit"))

    posteriors = {"published": published} | {name: fit.posterior for name, fit in fits.items()}
    rows = [
        [
            name,
            *(
                "{1:.4g} ({0:.4g} to {2:.4g})".format(*draws[each].quantile([0.05, 0.5, 0.95]))
                for each in PARAMETERS
            ),
        ]
        for name, draws in posteriors.items()
    ]
    print_table(["posterior median (90%)", *PARAMETERS], rows)
    ensembles = {"published, real reruns": real, "published, our surrogate": at_reruns}
    ensembles |= {
        f"{name}, our surrogate": study.surrogate.predict_mean(fit.values[:100, 0])
        for name, fit in fits.items()
    }
    rows = [[name, *crps(curves, observed.values[0]).round(1)] for name, curves in ensembles.items()]
    rows.append(["our surrogate's MAE on their reruns", *np.abs(at_reruns - real).mean((0, 1)).round(1)])
    print_table(["CRPS against the observations", *problem.outputs], rows)
    for name, fit in fits.items():
        print(f"{name}: {' '.join(fit.findings) or 'no findings'}")


if __name__ == "__main__":
    main()
