"""Run the code of the README and the guide, and write its output and pictures into the pages.

    python docs/render.py [PAGE.md ...]

After a python block come what it printed, as a text block, and then any picture that it drew.
A picture's description is kept, so write that once by hand.
"""

import contextlib
import io
import itertools
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

import nx_mmsb

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("guide/*.md"))]
CELL = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(\n```text\n.*?^```\n)?(\n!\[(?P<about>[^\]]*)\]\(\S*\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def rendered(page: Path, figures: Path) -> str:
    """The page with its output brought up to date. Its pictures go into the folder `figures`."""
    namespace: dict[str, Any] = {}
    numbers = itertools.count(1)

    def run(cell: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell["code"], str(page), "exec"), namespace)
        text = f"```python\n{cell['code']}```\n"
        if lines := printed.getvalue().splitlines():
            text += "\n".join(["\n```text", *map(str.rstrip, lines), "```\n"])
        if plt.get_fignums():
            save(path := figures / f"{page.stem.lower()}-{next(numbers)}.png")
            link = Path(os.path.relpath(path, page.parent)).as_posix()
            text += f"\n![{cell['about'] or ''}]({link})\n"
        return text

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context("display.width", 100, "display.max_columns", 12),
    ):
        return CELL.sub(run, page.read_text("utf-8"))


def save(path: Path) -> None:
    """A palette makes the file a third of the size."""
    plt.savefig(whole := io.BytesIO(), format="png", dpi=100)
    plt.close("all")
    Image.open(whole).convert("RGB").quantize(255, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


if __name__ == "__main__":
    plt.switch_backend("Agg")
    warnings.simplefilter("error", nx_mmsb.MMSBWarning)
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(rendered(page, DOCS / "figures"), "utf-8")
