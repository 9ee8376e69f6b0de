import ast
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
    "reporting",
]


def imports_by_layer():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer not in LAYERS:
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, layer, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, layer, [*node.module.split("."), alias.name]) for alias in node.names)


def test_imports_point_only_up_the_layers():
    inner = [(path, layer, name[1]) for path, layer, name in imports_by_layer() if name[0] == "inp_lightning"]
    assert inner
    assert [
        (path, used) for path, layer, used in inner if used not in LAYERS[: LAYERS.index(layer) + 1]
    ] == []


def test_only_the_entry_points_know_hydra():
    assert [path for path, _, name in imports_by_layer() if name[0] in ("hydra", "omegaconf")] == []
