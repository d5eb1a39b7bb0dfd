"""The code of the README and the guide still runs, and prints what the pages show."""

import re
import runpy
from pathlib import Path

import pytest

RENDER = runpy.run_path(str(Path(__file__).parent.parent / "docs" / "render.py"))
NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d*)?(?:e[-+]\d+)?")


def differences(before, after):
    """The words must be the same. Another processor may change the numbers a little."""
    words = [NUMBER.sub(" ", text).split() for text in (before, after)]
    if words[0] != words[1]:
        return [pair for pair in zip(*words, strict=False) if pair[0] != pair[1]][:3] or ["length"]
    numbers = ([float(x.replace(",", "")) for x in NUMBER.findall(t)] for t in (before, after))
    return [(a, b) for a, b in zip(*numbers, strict=True) if abs(a - b) > 0.03 + 0.05 * abs(a)]


def test_stale_words_and_numbers_are_noticed():
    assert not differences("k is 3, at -127.9", "k is 3, at  -128.0")
    assert differences("k is 3", "k is 4")
    assert differences("it converged", "it did NOT converge")


@pytest.mark.parametrize("page", RENDER["PAGES"], ids=lambda page: page.stem)
def test_a_page_shows_what_its_code_prints(page, tmp_path):
    before, after = page.read_text("utf-8"), RENDER["rendered"](page, tmp_path)
    link = re.compile(r"^(!\[.+\])\((.*)\)$", re.MULTILINE)
    assert not differences(*(link.sub(r"\1", x) for x in (before, after))), "Run docs/render.py."
    assert "```text" in before or "![" in before
    assert all((page.parent / path).is_file() for _, path in link.findall(before))
