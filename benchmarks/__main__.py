"""List the benchmarks. Each is one command, run from the root of the checkout, that prints its table."""

import ast
from pathlib import Path

FOLDER = Path(__file__).parent


def commands() -> dict[str, str]:
    """Each runnable module's name, and the first paragraph of its docstring."""
    found = {}
    for path in sorted(FOLDER.rglob("*.py")):
        source = path.read_text()
        name = ".".join(path.relative_to(FOLDER.parent).with_suffix("").parts).removesuffix(".__main__")
        if name != FOLDER.name and (path.stem == "__main__" or 'if __name__ == "__main__"' in source):
            found[name] = " ".join((ast.get_docstring(ast.parse(source)) or "").split("\n\n")[0].split())
    return found


if __name__ == "__main__":
    for name, purpose in commands().items():
        print(f"python -m {name}\n    {purpose}")
