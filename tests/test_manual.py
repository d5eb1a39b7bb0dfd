"""The code of the README and the guide still runs, and their output is there."""

import re
import runpy
from pathlib import Path

import pytest

import nx_mmsb

RENDER = runpy.run_path(str(Path(__file__).parent.parent / "docs" / "render.py"))


@pytest.mark.filterwarnings("ignore:The chains disagree")
@pytest.mark.parametrize("page", RENDER["PAGES"], ids=lambda page: page.stem)
def test_a_page_runs_and_shows_its_output(page, tmp_path, monkeypatch):
    for kind in (nx_mmsb.MMSBResult, nx_mmsb.DynamicResult):  # Short chains will do here.
        monkeypatch.setattr(
            kind, "sample", lambda x, *_, run=kind.sample, **rest: run(x, 20, **rest)
        )
    before, after = page.read_text("utf-8"), RENDER["rendered"](page, tmp_path)
    blocks = re.compile(r"^(```\w+|!\[.+\])", re.MULTILINE)
    assert blocks.findall(after) == blocks.findall(before), "Run python docs/render.py."
    assert "```text" in before or "![" in before
    for link in re.findall(r"^!\[.*\]\((.*)\)$", before, re.MULTILINE):
        assert (page.parent / link).is_file()
