"""A sweep's results as a table, in Markdown, CSV or LaTeX."""

import csv
import io
import re
from typing import Any

import numpy as np

from basso_torch.arrays import Array
from basso_torch.inputs.arguments import one_of
from basso_torch.sweeps.summary import COVERAGE, measure, median_and_interval, read

CAPTION = (
    "Each cell has the median over seeds, and in brackets its 95% interval or, below six seeds, their range. "
    "Regret is the distance of the best value from the known optimum. "
    "Bold marks a solver that beats each other one in its row, by a two-sided rank-sum test at 5%."
)
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {sign: f"\\{sign}" for sign in "&%$#_{}"}


def sweep_table(source: Any, format: str = "markdown") -> str:
    """Tabulate the median result of each problem and variant, with its interval.

    The result is the regret where the optimum is known, and else the best value. The interval holds the true median
    with 95% confidence; below six runs it is their range. In Markdown and LaTeX, a variant is in bold if it beats each
    other one by a two-sided rank-sum test at 5%, which takes at least four seeds. Where the variants have not finished
    the same seeds, none is.

    Args:
        source: A sweep's folder, or what `load_sweep` returns.
        format: "markdown", "csv" or "latex".

    Returns:
        The table as text.

    Raises:
        ValueError: The format is not known, or the sweep has no finished run.

    Examples:
        >>> import basso_torch as bt
        >>> report = bt.sweep("branin", 2, ["Aa", "Ac"], seeds=3, budget=10, path="grid")
        >>> bt.sweep_table("grid").splitlines()[0]
        '| problem | d | measure | Aa | Ac |'
    """
    one_of("format", format, ("markdown", "csv", "latex"))
    table = read(source, curves=False)
    rows = []
    winners = {}
    for (problem, dim), part in table.groupby(["problem", "dim"]):
        shown = measure(part)
        values = {variant: np.sort(runs[shown].to_numpy(float)) for variant, runs in part.groupby("variant")}
        rows += [(problem, int(dim), name, shown, len(v), *median_and_interval(v)) for name, v in values.items()]
        sign = -1 if shown == "best" and np.any(part.get("maximize", False)) else 1
        # A solver that crashed on some seeds may have been left with the easy ones.
        fair = len({frozenset(runs["seed"]) for _, runs in part.groupby("variant")}) == 1
        winners[problem, dim] = _winner({name: sign * each for name, each in values.items()}) if fair else None
    if format == "csv":
        return _csv(rows)

    variants = sorted(table["variant"].unique())
    escaped, cell = (_for_latex, _latex_cell) if format == "latex" else (_for_markdown, _markdown_cell)
    cells = dict[tuple[str, int, str], dict[str, str]]()
    for problem, dim, variant, shown, _, *numbers in rows:
        cells.setdefault((problem, dim, shown), {})[variant] = cell(numbers, variant == winners[problem, dim])
    lines = [["problem", "d", "measure", *map(escaped, variants)]]
    for (name, dim, shown), row in cells.items():
        lines.append([escaped(name), str(dim), shown, *(row.get(variant, "") for variant in variants)])
    if format == "markdown":
        return "".join(f"| {' | '.join(line)} |\n" for line in (lines[0], ["---"] * len(lines[0]), *lines[1:]))
    # After a line's end, LaTeX would read a bracket or a star as an argument.
    head, *body = (f"{'{}' * line[0].startswith(('[', '*'))}{' & '.join(line)} \\\\\n" for line in lines)
    opening = rf"\begin{{tabular}}{{lrl{'r' * len(variants)}}}" + "\n"
    return "\\hline\n".join([opening, head, "".join(body), "\\end{tabular}\n"])


def _winner(values: dict[str, Array]) -> str | None:
    """Name the variant whose values are clearly lower than each other's (Mann and Whitney 1947)."""
    from scipy.stats import mannwhitneyu  # It is slow to import.

    for name, own in values.items():
        chances = [mannwhitneyu(own, values[other], alternative="less").pvalue for other in values.keys() - {name}]
        if chances and all(chance < (1 - COVERAGE) / 2 for chance in chances):
            return name
    return None


def _csv(rows: list[Any]) -> str:
    text = io.StringIO()
    headings = ("problem", "dim", "variant", "measure", "runs", "median", "low", "high")
    inert = ([_for_spreadsheets(cell) for cell in row] for row in rows)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows([headings, *inert])
    return text.getvalue()


def _markdown_cell(numbers: list[float], bold: bool) -> str:
    median, low, high = (f"{number:.4g}" for number in numbers)
    return f"**{median}** [{low}, {high}]" if bold else f"{median} [{low}, {high}]"


def _latex_cell(numbers: list[float], bold: bool) -> str:
    median, low, high = map(_latex_number, numbers)
    return rf"{{\boldmath${median}$}} $[{low}, {high}]$" if bold else f"${median}$ $[{low}, {high}]$"


def _latex_number(number: float) -> str:
    mantissa, _, exponent = f"{number:.4g}".partition("e")
    if exponent:
        return rf"{mantissa}{{\times}}10^{{{int(exponent)}}}"
    return mantissa.replace("inf", r"\infty").replace("nan", r"\mathrm{NaN}")


def _for_spreadsheets(cell: Any) -> Any:
    """An apostrophe keeps text that looks like a formula from being run as one."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def _for_markdown(name: Any) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~&])", r"\\\1", " ".join(str(name).splitlines()))


def _for_latex(name: Any) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in " ".join(str(name).splitlines()))
