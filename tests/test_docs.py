import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# Snippets run as written, but on a short training schedule: accuracy is the benchmarks' business.
QUICK_TRAINING = """
from dataclasses import replace
from inp_lightning.surrogates.stack.model import NP
NP.default_schedule = replace(NP.default_schedule, epochs=1, steps_per_epoch=4)
"""
TESTED_APART = ["tutorial.md"]  # test_tutorial.py holds its conclusions too


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if snippets(page) and page.name not in TESTED_APART],
    ids=lambda page: page.name,
)
def test_snippets_run(page, tmp_path):
    script = tmp_path / "snippets.py"
    script.write_text("\n".join([QUICK_TRAINING, *snippets(page)]))
    result = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
