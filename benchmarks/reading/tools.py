"""How the layouts of ten other tools are read. The numbers are ours, and each file holds one run."""

import argparse
import datetime
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import inp_lightning as inp

BETAS, STEPS = (0.1, 0.2, 0.3), np.arange(12)
VALUES = np.random.default_rng(0).poisson(np.multiply.outer(np.outer(BETAS, 1 + np.hanning(12)), [900, 300]))
DATES = [datetime.date(2021, 12, 26) + datetime.timedelta(int(step)) for step in STEPS]


@dataclass(frozen=True)
class Tool:
    """`row` writes a step's two values. `days` are the times that the file means."""

    header: str
    row: Callable[[int, int, int], str]
    days: np.ndarray

    def text(self, run: np.ndarray) -> str:
        return (
            "\n".join([self.header, *(self.row(step, *each) for step, each in enumerate(run.tolist()))])
            + "\n"
        )


TOOLS = {
    "BioNetGen": Tool(
        "#          time            Atot           Btot",
        lambda s, a, b: f" {s / 2:.8e}  {a:.8e}  {b:.8e}",
        STEPS / 2,
    ),
    "COPASI": Tool("# Time\t[A]\t[B]\t", lambda s, a, b: f"{s / 2:g}\t{a}\t{b}\t", STEPS / 2),
    "LAMMPS": Tool(
        "# Time-averaged data for fix 1\n# TimeStep c_temp v_press",
        lambda s, a, b: f"{100 * s} {a} {b}",
        100 * STEPS,
    ),
    "GROMACS": Tool(
        '# This file was created by gmx energy\n@    title "Energies"\n@    xaxis  label "Time (ps)"\n@TYPE xy\n'
        '@ view 0.15, 0.15, 0.75, 0.85\n@ s0 legend "Potential"\n@ s1 legend "Kinetic En."',
        lambda s, a, b: f"{2 * s:12.6f}  {a:.6f}  {b:.6f}",
        2 * STEPS,
    ),
    "OpenFOAM": Tool(
        "# Probe 0 (0.1 0.2 0)\n# Probe 1 (0.3 0.2 0)\n#       Probe             0             1\n#        Time",
        lambda s, a, b: f"{(s + 1) / 4:13g} {a:13} {b:13}",
        (STEPS + 1) / 4,
    ),
    "DSSAT": Tool(
        "*GROWTH ASPECTS OUTPUT FILE\n\n*RUN   1        : RAINFED   MZCER048 TEST0001    1\n"
        " MODEL          : MZCER048 - Maize\n\n!   Leaf   Grain\n@YEAR DOY   DAS   DAP   LWAD   GWAD",
        lambda s, a, b: f" {DATES[s]:%Y %j} {s + 2:5} {s:5} {a:6} {b:6}",
        STEPS,
    ),
    "APSIM": Tool(
        "ApsimVersion = 7.10\nTitle = Wheat\n"
        "        Date     biomass       yield\n(dd/mm/yyyy)     (kg/ha)     (kg/ha)",
        lambda s, a, b: f"  {DATES[s]:%d/%m/%Y} {a:11.1f} {b:11.1f}",
        STEPS,
    ),
    "EnergyPlus": Tool(
        "Date/Time,Z1:Zone Air Temperature [C](Hourly),Electricity:Facility [J](Hourly) ",
        lambda s, a, b: f" 01/{1 + (17 + s) // 24:02}  {(17 + s) % 24 + 1:02}:00:00,{a},{b}",
        (18 + STEPS) / 24,
    ),
    "FRED": Tool(
        "Day,Date,EpiWeek,Popsize,INF.E,INF.newE",
        lambda s, a, b: f"{s},{DATES[s]},{'2021.52' if s < 7 else '2022.01'},45318,{a},{b}",
        STEPS,
    ),
    "Repast Simphony": Tool(
        '"run","tick","Human Count","Zombie Count"', lambda s, a, b: f"1,{s + 1}.0,{a},{b}", STEPS + 1
    ),
}


def verdict(tool: Tool, folder: Path) -> str:
    for beta, run in zip(BETAS, VALUES, strict=True):
        (folder / f"beta={beta}.txt").write_text(tool.text(run))
    with warnings.catch_warnings(record=True, action="always") as notices:
        try:
            table = inp.TableSimulator(folder, ["beta"])
        except inp.UserError as error:
            return f"refused: {str(error).replace(str(folder), '')}"
    values = table.recorded(np.array(BETAS)[:, None]).outputs
    told = " ".join(str(each.message) for each in notices)
    spare = table.outputs[:-2]
    if (
        values.shape[1:3] != (1, len(STEPS))
        or not np.allclose(table.days, tool.days)
        or not np.array_equal(values[:, 0, :, -2:], VALUES)
    ):
        return f"wrong, {'with a notice' if told else 'in silence'}: {' '.join(table.understood[1:])}"
    if not spare:
        return "right"
    is_told = all(repr(name) in told for name in spare)
    return f"right, but {', '.join(spare)} learned too, {'with a notice' if is_told else 'in silence'}"


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name, tool in TOOLS.items():
        with tempfile.TemporaryDirectory() as folder:
            print(f"{name}: {verdict(tool, Path(folder))}")


if __name__ == "__main__":
    main()
