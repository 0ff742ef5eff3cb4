"""Write the stored results into the manual, below each line such as `<!-- results: fronts highest -->`."""

import csv
import json
import re
from pathlib import Path
from typing import Any

from benchmarks.common import RESULTS

PAGES = [Path(__file__).parents[1] / "README.md", *sorted((Path(__file__).parents[1] / "docs").glob("*.md"))]
SOLVERS = {"auto", "SLSQP", "COBYQA", "TPE", "GP", "random", "NSGA-II", "GPSampler", "PGPE"}
_MARK = re.compile(r"^(<!-- results: (\S+)(?: (\w+))? -->\n)(?:\|.*\n)*", re.MULTILINE)


def stored(name: str) -> list[dict[str, Any]]:
    if name == "gpu" and not (RESULTS / "gpu.json").exists():
        return [{"card": "None has been measured yet."}]
    if "/" in name:
        with (RESULTS / f"{name}.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))
    return json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8"))["rows"]


def markdown(rows: list[dict[str, Any]], best: str) -> str:
    """With `best` as "lowest" or "highest", the best solver of each row is in bold."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names)]
    for row in rows:
        cells = {name: _shown(value, 4 if name in SOLVERS else 3) for name, value in row.items()}
        if best:
            top = (min if best == "lowest" else max)(float(cells[name]) for name in SOLVERS & row.keys())
            cells |= {name: f"**{cells[name]}**" for name in SOLVERS & row.keys() if float(cells[name]) == top}
        lines.append([cells.get(name, "") for name in names])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def current(page: Path) -> str:
    return _MARK.sub(lambda mark: mark[1] + markdown(stored(mark[2]), mark[3] or ""), page.read_text(encoding="utf-8"))


def _shown(value: Any, digits: int) -> str:
    if not isinstance(value, float):
        return str(value)
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.0f}" if 100 <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(current(each), encoding="utf-8")
