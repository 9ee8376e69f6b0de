"""Print pip constraints that hold each dependency at its lower bound in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path


def main() -> None:
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        if not (bound := re.match(r"([\w.-]+)[^;]*?>=\s*([\w.]+)", requirement)):
            sys.exit(f"{requirement} has no lower bound. Give it one, as in name>=1.2.")
        print(f"{bound[1]}=={bound[2]}")


if __name__ == "__main__":
    main()
