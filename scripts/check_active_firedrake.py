"""Exit with 0 if this Python has a Firedrake that the project can use, and say what else it lacks.

`scripts/run` calls this before every command, so it imports none of the packages.
"""

import configparser
import re
import sys
from importlib import metadata
from pathlib import Path


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""


def release(text: str) -> tuple:
    return tuple(int(number) for number in re.findall(r"\d+", text)[:2])


def main() -> int:
    found = version("firedrake")
    if not found:
        return 1
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).resolve().parents[1] / "setup.cfg")
    lines = "\n".join([setup["options"]["install_requires"], *setup["options.extras_require"].values()])
    limits = dict(re.findall(r"(>=|<)([\d.]+)", next(line for line in lines.split() if line.startswith("firedrake"))))
    if not release(limits[">="]) <= release(found) < release(limits["<"]):
        print(f"The active Firedrake is {found}, not {limits['>=']}, so a separate one is used.", file=sys.stderr)
        return 1
    missing = sorted(name for name in set(re.findall(r"^[\w.-]+", lines, re.MULTILINE)) if not version(name))
    if missing:
        print(f"Using the active Firedrake. For all demos and tests: pip install {' '.join(missing)}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
