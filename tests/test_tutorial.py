"""The tutorial runs as written, and what it concludes is true of its own simulator."""

import re
import warnings
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import inp_lightning as inp

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
BEDS = 400


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    names, blocks = {}, re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), flags=re.DOTALL | re.MULTILINE)
    with (
        chdir(tmp_path_factory.mktemp("tutorial")),
        pytest.MonkeyPatch.context() as patch,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        # One round in place of eight.
        patch.setattr(inp, "fit", partial(inp.fit, offline=True), raising=False)
        exec("\n".join(blocks), names)
    return names | {"notices": " ".join(str(each.message) for each in caught)}


def peaks(tutorial, **policy):
    """Of real runs at the values that made the counts."""
    return np.array(
        [max(tutorial["outbreak"]({"r0": 2.0, "seeds": 40, **policy}, seed)["beds"]) for seed in range(200)]
    )


def test_the_counts_settle_the_outbreak_and_not_the_policy(tutorial):
    low, high = tutorial["fit"].posterior.quantile([0.05, 0.95]).to_dict("records")
    assert low["r0"] < 2.0 < high["r0"] < low["r0"] + 0.4
    assert low["seeds"] < 40 < high["seeds"]
    assert high["cut"] - low["cut"] > 0.45
    assert "contradict" not in tutorial["notices"]
    assert "distancing is unlike any that was run" in tutorial["notices"]


def test_a_mild_early_cut_keeps_within_the_beds_and_a_strong_late_one_may_not(tutorial):
    runs = tutorial["study"].predict(tutorial["policies"], posterior=tutorial["fit"]).draws
    none, mild, late = (runs[..., 1].max(-1) > BEDS).mean(1)
    assert none > 0.9 > late > 0.1 > mild
    assert (
        (peaks(tutorial, start=35, cut=0.3) > BEDS).mean()
        < 0.1
        < (peaks(tutorial, start=49, cut=0.6) > BEDS).mean()
    )


def test_no_policy_acts_before_it_starts(tutorial):
    before = tutorial["study"].compare(tutorial["policies"], tutorial["fit"], 40).difference.query("day < 35")
    assert before[["q05", "q95"]].abs().max().max() < 0.01


def test_the_chosen_policy_keeps_within_the_beds_and_wastes_little(tutorial):
    best = tutorial["plan"].policy
    assert (peaks(tutorial, **best) <= BEDS).mean() >= 0.85
    assert (peaks(tutorial, start=best["start"], cut=0.6 * best["cut"]) <= BEDS).mean() < 0.5
