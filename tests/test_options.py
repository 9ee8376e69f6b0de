"""Each option is a field of one dataclass. Signatures, typed keywords, conf/ and --help are held to it here."""

import warnings
from dataclasses import MISSING, fields
from importlib import import_module
from inspect import Parameter, signature

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import inp_lightning as inp
from inp_lightning.__main__ import VERBS
from inp_lightning.calibration.inference.fitting import FIT_KEYS, FitSettings
from inp_lightning.data.observed.options import FILE_KEYS, ObservedKeywords
from inp_lightning.data.reading.options import ReadingOptions
from inp_lightning.keys import config_folder, keys_of
from inp_lightning.loop.settings import LoopSettings
from inp_lightning.simulators.given import RunnerKeywords, as_simulator, name_of
from inp_lightning.simulators.sources.options import SourceKeywords

RANGES = {"rate": [0.0, 1.0]}
PYTHON_ONLY = {"executor"}


def defaults(options):
    return {each.name: each.default for each in fields(options) if each.default is not MISSING}


def keywords(function):
    return {name: each.default for name, each in signature(function).parameters.items()}


def config(command, *overrides):
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return OmegaConf.to_container(compose(command, list(overrides)))


def growth(parameters, seed):
    cases = np.random.default_rng(seed).poisson(20 * np.exp(parameters["rate"] * np.arange(5)))
    return {"cases": cases, "unwanted": cases}


@pytest.mark.parametrize(
    ("typed", "options"),
    [
        (RunnerKeywords, inp.RunnerOptions),
        (ReadingOptions, inp.Reading),
        (SourceKeywords, inp.Sources),
        (ObservedKeywords, inp.ObservedOptions),
    ],
)
def test_typed_keywords_are_the_fields(typed, options):
    assert set(typed.__annotations__) == set(defaults(options))
    assert [name for name in defaults(options) if f" {name}: " not in options.__doc__] == []


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *(
            (function, options)
            for function in (inp.fit, inp.check)
            for options in (LoopSettings, inp.Reading, inp.Sources)
        ),
        *(
            (function, inp.RunnerOptions)
            for function in (inp.fit, inp.check, inp.extend, inp.calibrate_simulator)
        ),
        *(
            (inp.calibrate_simulator, options)
            for options in (inp.Reading, inp.Sources, inp.ObservedOptions, inp.ObservationModel, FitSettings)
        ),
    ],
    ids=lambda each: each.__name__,
)
def test_signatures_have_every_option_with_its_default(function, options):
    assert {name: keywords(function).get(name, MISSING) for name in defaults(options)} == defaults(options)
    assert Parameter.VAR_KEYWORD not in [each.kind for each in signature(function).parameters.values()]


def test_calibrate_simulator_takes_all_that_its_command_passes():
    assert {*FILE_KEYS, *FIT_KEYS} <= set(keywords(inp.calibrate_simulator))


def test_fit_describes_each_keyword_of_its_own():
    others = {*defaults(inp.RunnerOptions), *defaults(inp.Reading), *defaults(inp.Sources)}
    assert {name for name in keywords(inp.fit) if f" {name}: " not in inp.fit.__doc__} == others


@pytest.mark.parametrize("command", [verb for verb in VERBS if "runner.dask" in keys_of(verb)])
def test_every_command_has_the_runners_defaults(command):
    wanted = {name: value for name, value in defaults(inp.RunnerOptions).items() if name not in PYTHON_ONLY}
    assert config(command)["runner"] == wanted


def test_conf_has_the_defaults_of_the_loop_and_of_a_fit():
    assert config("train")["loop"] == defaults(LoopSettings)
    assert (defaults(FitSettings) | defaults(inp.ObservationModel)).items() <= config("calibrate").items()


@pytest.mark.parametrize("kind", ["python", "command", "table"])
def test_conf_has_the_defaults_of_reading(kind):
    assert defaults(inp.Reading).items() <= config("train", f"simulator={kind}")["simulator"].items()


@pytest.mark.parametrize("command", [verb for verb in VERBS if keys_of(verb)])
def test_help_names_every_key(command):
    module = import_module(f"inp_lightning.{command}")
    text = module.help_text() if hasattr(module, "help_text") else module.__doc__
    own = [key for key in keys_of(command) if "." not in key]
    if "as for calibrate" in text:
        own = [key for key in own if key not in keys_of("reading_observed")]
    assert [key for key in own if key not in text] == []


@pytest.mark.parametrize("function", [inp.fit, inp.check, inp.calibrate_simulator])
def test_a_misspelt_keyword_is_refused(function, tmp_path):
    with pytest.raises(inp.UserError, match=r"no option 'worker'\. Did you mean 'workers'"):
        function(growth, RANGES, output_dir=tmp_path, worker=2)


@pytest.mark.parametrize("size", ["runs", "budget", "candidates"])
def test_a_billion_is_refused_before_any_run(size, tmp_path):
    with pytest.raises(inp.UserError, match=f"{size} is 1,000,000,000. Give at most"):
        inp.fit(growth, RANGES, output_dir=tmp_path / "out", **{size: 10**9})
    assert not (tmp_path / "out").exists()


def test_a_vast_budget_may_cap_rounds_of_a_given_size():
    LoopSettings(runs=10**9, initial=8, batch_size=8, target=0.1).check_size()
    with pytest.raises(inp.UserError, match="batch_size is 1,000,000,000"):
        LoopSettings(runs=10**9, initial=8, batch_size=10**9).check_size()


def test_calibrate_simulator_reads_a_function_as_fit_does(tmp_path, in_process, monkeypatch):
    monkeypatch.setattr("inp_lightning.history_matching.write_calibration", lambda *_: None)
    (tmp_path / "seen.csv").write_text("day,cases\n0,20\n1,33\n2,54\n3,90\n4,148\n")
    with warnings.catch_warnings(action="ignore"):
        fit = inp.calibrate_simulator(
            growth,
            RANGES,
            observed=tmp_path / "seen.csv",
            runs=30,
            output_dir=tmp_path,
            outputs=["cases"],
            train=False,
            draws=100,
        )
    assert (tmp_path / "runs.csv").read_text().startswith("rate,replicate,day,cases\n")
    assert fit.posterior["rate"].median() == pytest.approx(0.5, abs=0.05)


def test_a_function_goes_by_its_own_name():
    assert name_of(as_simulator(growth, RANGES)) == "growth"
    assert name_of(as_simulator(f"{__file__}:growth", RANGES)) == "growth"
    assert name_of(as_simulator(lambda parameters, seed: 0, RANGES)) == "function"
