import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import inp_lightning as inp


def test_a_type_checker_sees_every_export_and_no_other():
    nodes = ast.walk(ast.parse(Path(inp.__file__).read_text()))
    typed = {
        alias.asname: node.module
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("inp_lightning")
        for alias in node.names
    }
    assert typed == {name: getattr(inp, name).__module__ for name in inp.__all__}


def test_the_reference_lists_every_export():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert set(re.findall(r"^\.\. auto\w+:: inp_lightning\.(\w+)(?:\(\))?$", page, re.MULTILINE)) == set(
        inp.__all__
    )


def test_a_folder_named_coverage_does_not_break_numba(tmp_path):
    (tmp_path / "coverage").mkdir()
    command = [sys.executable, "-c", "import inp_lightning, numba"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert inp.__version__ == project["version"]
    assert f"\nversion: {project['version']}\n" in (Path(__file__).parents[1] / "CITATION.cff").read_text()
