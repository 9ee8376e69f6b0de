from pathlib import Path

import pytest

from inp_lightning.cli.folders import folder_name
from tests.cli.commands import run


class Chosen(BaseException):
    """Ends the command as soon as it knows its folder."""


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("", "outputs/seed-1"),
        ("hydra.run.dir=there", "there"),
        ("hydra.run.dir=there hydra.job.chdir=true", "there"),
        ("hydra.run.dir=there output_dir=out", "out"),
        ("-m", "outputs/seed-1"),
        ("-m hydra.sweep.dir=there", "there/seed-1"),
        ("-m hydra.sweep.dir=there 'hydra.sweep.subdir=${hydra.job.num}'", "there/0"),
        ("-m hydra.sweep.dir=there output_dir=out", "out/seed-1"),
    ],
)
def test_hydras_folders_hold_where_no_output_dir_is_given(arguments, expected, tmp_path, monkeypatch):
    def fit(simulator, output_dir, **_):
        raise Chosen(Path(output_dir).resolve())

    monkeypatch.setattr("inp_lightning.api.fit", fit)
    with pytest.raises(Chosen) as chosen:
        run(f"train seed=1 {arguments}")
    assert chosen.value.args == (tmp_path.resolve() / expected,)


def test_more_runs_find_the_same_folder_and_a_budget_in_scenarios_another():
    assert folder_name(["loop.runs=8", "loop.target=0.1"]) == folder_name(["loop.runs=9"]) == "by-runs"
    assert folder_name(["loop.runs=null"]) == folder_name(["loop.budget=9"]) == "default"
    assert folder_name(["loop.runs=8"], {"loop.runs"}) == "loop.runs-8"
