import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import inp_lightning

PACKAGE = Path(inp_lightning.__file__).parent
LAYERS = [
    "keys",
    "errors",
    "options",
    "data",
    "simulators",
    "nn",
    "surrogates",
    "acquisition",
    "loop",
    "calibration",
    "decisions",
    "forecasting",
    "reporting",
]


@cache
def imports_of(path):
    return list(_imports_of(path))


def _imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports_by_layer():
    for path in PACKAGE.rglob("*.py"):
        if (layer := path.relative_to(PACKAGE).parts[0].removesuffix(".py")) in LAYERS:
            yield from ((path, layer, name.split(".")) for name in imports_of(path))


def test_imports_point_only_up_the_layers():
    inner = [(path, layer, name[1]) for path, layer, name in imports_by_layer() if name[0] == "inp_lightning"]
    assert inner
    assert [
        (path, used) for path, layer, used in inner if used not in LAYERS[: LAYERS.index(layer) + 1]
    ] == []


def test_there_is_no_import_cycle():
    """Imports inside functions and for type checkers count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports_of(path)} & set(paths)
        for module, path in paths.items()
    }
    assert "inp_lightning.errors" in graph["inp_lightning.api"]
    TopologicalSorter(graph).prepare()  # raises, and names the cycle


def test_only_the_entry_points_know_hydra():
    assert [path for path, _, name in imports_by_layer() if name[0] in ("hydra", "omegaconf")] == []
