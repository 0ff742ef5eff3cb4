"""Draw the manual's figures: run each page's examples, and save the plot of each that is followed by an image."""

import contextlib
import re
import tempfile

from matplotlib import pyplot

from benchmarks.report import PAGES

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<output>.*?)^```\n)?(?:\n!\[[^\n]*\]\((?P<image>\S+)\))?",
    re.MULTILINE | re.DOTALL,
)

if __name__ == "__main__":
    for page in PAGES[1:]:
        examples = list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))
        names = {"__name__": "example"}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for example in examples if any(each["image"] for each in examples) else ():
                exec(example["code"], names)
                if example["image"]:
                    pyplot.savefig(page.parent / example["image"], dpi=80)
                pyplot.close("all")
