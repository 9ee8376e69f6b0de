"""The observer that scores each round and writes metrics.csv, details.csv and the history."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from inp_lightning.data.formats.writer import write_table
from inp_lightning.data.places import Places
from inp_lightning.data.runs import Runs
from inp_lightning.loop.rounds import Round
from inp_lightning.reporting.metrics import Scorecard, difference_coverage, relative_errors, shows_noise
from inp_lightning.reporting.training.history import Closeup, History, RoundRecord
from inp_lightning.reporting.training.place_maps import record_frames
from inp_lightning.surrogates.prediction import Prediction

if TYPE_CHECKING:
    from inp_lightning.reporting.training.tracking import Tracker

ROUND_COLUMNS = ["round", "scenarios", "simulations"]
METRIC_COLUMNS = [*ROUND_COLUMNS, "val_mae", "test_mae", "test_crps", "test_coverage_90", "seconds"]
FEWEST_DRAWS, MOST_DRAWS, MOST_DRAWN_VALUES = 64, 400, 40_000_000
MOST_POINTS = 512
EXAMPLE_SCENARIOS, EXAMPLE_OUTPUTS, EXAMPLE_RUNS = 4, 3, 5


class RunRecorder:
    """Handing it a round again replaces that round and drops later ones."""

    def __init__(
        self, output_dir: str | Path, labels: Mapping[str, str | int], tracker: "Tracker | None" = None
    ) -> None:
        self.folder, self.labels, self.tracker = Path(output_dir), dict(labels), tracker
        self._history = History(output_dir)
        self._rows = [entry.row for entry in self._history.entries()]

    @property
    def latest(self) -> dict[str, Any]:
        """The last round's metrics and details. Empty before the first."""
        return self._rows[-1] if self._rows else {}

    def __call__(self, finished: Round) -> None:
        row: dict[str, Any] = {
            "round": finished.index,
            "scenarios": finished.scenarios,
            "simulations": finished.simulations,
            "seconds": round(sum(finished.seconds.values()), 3),
            **{f"{phase}_seconds": round(seconds, 3) for phase, seconds in finished.seconds.items()},
            "failed_runs": sum(not failure.recovered for failure in finished.failures),
        }
        judged_on, judged, errors, by_output, examples = None, [], [], {}, []
        problem, places = finished.surrogate.problem, finished.surrogate.problem.places
        evidence = _evidence(finished)
        for judged_on, (prediction, runs) in evidence.items():  # the best comes last
            scorecard = Scorecard(prediction, runs, places)
            blind = _blind_scorecard(finished.train, runs, places)
            by_output = {name: values.tolist() for name, values in scorecard.by_output().items()}
            by_output["blind_mae"] = blind.by_output()["mae"].tolist()
            figures = {**scorecard.overall(), "blind_mae": blind.overall()["mae"], "scenarios": len(runs)}
            figures |= relative_errors(by_output)
            if judged_on == "cross_validation":
                figures["shows_noise"] = int(shows_noise(prediction, runs))
            scenario_errors = scorecard.by_scenario()["mae"]
            if places:
                if judged_on == next(reversed(evidence)):
                    record_frames(self.folder, problem, prediction, runs, scenario_errors)
                prediction = Prediction(places.totals(prediction.draws))
                runs = replace(runs, outputs=places.totals(runs.outputs))
                totals = Scorecard(prediction, runs).overall()
                figures |= {f"totals_{name}": totals[name] for name in ("mae", "coverage_90")}
            near = problem.space.to_unit(runs.scenarios.values[:MOST_POINTS])
            figures["difference_coverage_90"] = difference_coverage(prediction, runs[:MOST_POINTS], near)
            row |= {f"{'test' if judged_on == 'test' else 'val'}_{name}": x for name, x in figures.items()}
            judged, errors = _thinned(runs.scenarios.values), _thinned(scenario_errors)
            examples = _examples(prediction, runs, scorecard, np.array(by_output["blind_mae"]))
        if estimate := finished.surrogate.error_estimate():
            row |= {
                "error_left": estimate.error_left,
                "error_left_at_twice_the_runs": estimate.at_twice_the_runs,
            }
            if by_output and len(estimate.by_output) == len(problem.outputs):
                left = np.array(estimate.by_output)
                by_output["error_left"] = (
                    left[np.unique(places.group_of, return_index=True)[1]] if places else left
                ).tolist()
        if use := finished.surrogate.source_use():
            row |= {"other_runs": sum(use.runs), "other_runs_worth": use.worth}
        entry = RoundRecord(
            labels=self.labels,
            row=row,
            judged_on=judged_on,
            added=_thinned(finished.added),
            candidates=_thinned(finished.candidates),
            scores=_thinned(finished.scores),
            judged=judged,
            errors=errors,
        )
        failures = [vars(failure) for failure in finished.failures]
        self._history.write(finished.index, entry, Closeup(by_output, examples, failures))
        self._rows = [*(earlier for earlier in self._rows if earlier["round"] < finished.index), row]
        self._write_tables()
        if self.tracker:
            self.tracker.log_round(row, finished.surrogate.problem.space.native_columns(finished.added))

    def _write_tables(self) -> None:
        table = pd.DataFrame(self._rows)
        write_table(table.reindex(columns=METRIC_COLUMNS), self.folder / "metrics.csv")
        write_table(table.assign(**self.labels)[[*self.labels, *table]], self.folder / "details.csv")


def _evidence(finished: Round) -> dict[str, tuple[Prediction, Runs]]:
    """Predictions of runs that were not trained on, from the weakest evidence to the best."""
    kind = "cross_validation" if finished.surrogate.cross_validates else "holdout"
    evidence = {kind: finished.holdout} if finished.holdout else {}
    for name, runs in (("validation", finished.validation), ("test", finished.test)):
        if runs is not None and len(runs):
            affordable = MOST_DRAWN_VALUES // runs.outputs[:, 0].size
            draws = min(max(affordable, FEWEST_DRAWS), MOST_DRAWS)
            evidence[name] = finished.surrogate.predict(runs.scenarios, draws), runs
    return evidence


def _blind_scorecard(train: Runs, runs: Runs, places: Places | None) -> Scorecard:
    """How a guess fares that ignores the scenario: the median curve of the training runs."""
    sample = train.outputs[:: math.ceil(len(train) / MOST_POINTS)]
    curves = sample.reshape(-1, *sample.shape[2:])
    # Day by day, since a masked median takes several times the memory of its input.
    curve = np.array(
        [np.ma.median(np.ma.masked_invalid(day), axis=0).filled(0.0) for day in curves.swapaxes(0, 1)]
    )
    return Scorecard(Prediction(np.broadcast_to(curve, (len(runs), 1, *curve.shape))), runs, places)


def _examples(
    prediction: Prediction, runs: Runs, scorecard: Scorecard, blind_errors: np.ndarray
) -> list[dict[str, Any]]:
    """Scenarios spread from the smallest error to the largest, in outputs that vary, spread likewise."""
    shown = np.flatnonzero(blind_errors > 0) if (blind_errors > 0).any() else np.arange(len(blind_errors))
    errors = np.nan_to_num(scorecard.by_scenario_and_output("mae")[:, shown] / (blind_errors[shown] + 1e-300))
    examples = []
    for scenario in _spread(errors.mean(1), EXAMPLE_SCENARIOS):
        for output in shown[_spread(errors.mean(0), EXAMPLE_OUTPUTS)[::-1]]:
            band = np.quantile(prediction.draws[scenario, :, :, output], (0.05, 0.5, 0.95), axis=0)
            examples.append(
                {
                    "values": runs.scenarios.values[scenario].tolist(),
                    "output": int(output),
                    "band": band.tolist(),
                    "runs": runs.outputs[scenario, :EXAMPLE_RUNS, :, output].tolist(),
                }
            )
    return examples


def _spread(errors: np.ndarray, count: int) -> np.ndarray:
    order = np.argsort(np.nan_to_num(errors))
    return order[np.linspace(0, len(order) - 1, min(count, len(order))).round().astype(int)]


def _thinned(rows: np.ndarray | None) -> list[Any]:
    """At most `MOST_POINTS` rows, the same ones of any array of this length."""
    if rows is None:
        return []
    return rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:MOST_POINTS])].tolist()
