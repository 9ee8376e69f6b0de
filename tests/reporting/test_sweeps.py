import numpy as np
import pytest

from inp_lightning.reporting.training.history import Closeup, History, RoundRecord
from inp_lightning.reporting.training.sweep_page import comparison_table, write_sweep_report


def study(folder, seed, replicates, rounds):
    """`rounds` are (scenarios, runs, MAE)."""
    labels = {"simulator": "s", "model": "np", "acquisition": "lig", "batch_size": 4, "seed": seed}
    for index, (scenarios, runs, mae) in enumerate(rounds):
        row = {"scenarios": scenarios, "simulations": runs, "failed_runs": 0, "test_mae": mae}
        entry = RoundRecord(
            labels | ({"replicates": replicates} if replicates else {}), row, "test", *[[]] * 5
        )
        History(folder).write(index, entry, Closeup({}, [], []))
    return folder


def test_arms_of_different_replication_are_compared_at_equal_runs(tmp_path):
    runs = [
        study(tmp_path / "a", 0, "chosen", [(4, 4, 10), (7, 8, 6), (10, 12, 4)]),
        study(tmp_path / "b", 1, "chosen", [(4, 4, 12), (12, 12, 6)]),
        study(tmp_path / "c", 0, None, [(2, 10, 9), (4, 20, 1)]),  # as the first release wrote it
    ]
    chosen = comparison_table(runs).query("arm == 'np, lig, batch 4, replicates chosen'")
    assert chosen[["simulations", "mae", "seeds"]].to_numpy().tolist() == [
        [4, 11, 2],
        [8, 7.5, 2],
        [12, 5, 2],
    ]
    last = write_sweep_report(runs, tmp_path)
    assert last.arm.tolist() == ["np, lig, batch 4, replicates chosen", "np, lig, batch 4, replicates 5"]
    np.testing.assert_allclose(last[["common_runs", "common_mae", "mae"]], [[12, 5, 5], [12, 7.4, 1]])
    assert "7.4 at 12 runs" in (tmp_path / "report.html").read_text()


def test_seeds_are_averaged_where_only_the_folders_tell_the_arms_apart(tmp_path):
    runs = [
        study(tmp_path / f"model.width-{width}+seed-{seed}", seed, 2, [(4, 8, width + seed)])
        for width in (8, 16)
        for seed in (0, 1)
    ]
    assert sorted(comparison_table(runs).mae) == pytest.approx([8.5, 16.5])
