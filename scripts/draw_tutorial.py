"""Run the tutorial as it is written, and replace its pictures in docs/tutorial/."""

import argparse
import base64
import re
import shutil
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
FILES = ("town/summary.png", "what_if.png", "policies.png")
# A report, and the place of the picture among its own.
IN_REPORTS = {"posterior.png": ("fit/report.html", 1), "trade_off.png": ("plan/report.html", 0)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output-dir", type=Path, default=Path("outputs/tutorial"))
    folder, pictures = parser.parse_args().output_dir, DOCS / "tutorial"
    folder.mkdir(parents=True, exist_ok=True)
    blocks = re.findall(
        r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text(), re.DOTALL | re.MULTILINE
    )
    (folder / "tutorial.py").write_text("\n".join(blocks))
    subprocess.run([sys.executable, "tutorial.py"], cwd=folder, check=True)
    for name in FILES:
        shutil.copy(folder / name, pictures)
    for name, (report, place) in IN_REPORTS.items():
        embedded = re.findall(r'data:image/png;base64,([^"]+)', (folder / report).read_text())
        (pictures / name).write_bytes(base64.b64decode(embedded[place]))


if __name__ == "__main__":
    main()
