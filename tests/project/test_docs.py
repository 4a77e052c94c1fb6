import html
import inspect
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import render_lessons

import mrmf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def printed_numbers(page):
    """The page without the numbers in its printed output, and those numbers."""
    number, parts = r"-?\d+\.?\d*(?:e[-+]\d+)?", re.split(r"(?s)(```text\n.*?```)", page)
    numbers = [Decimal(found) for part in parts[1::2] for found in re.findall(number, part)]
    parts[1::2] = [re.sub(f" *{number} *", "#", part) for part in parts[1::2]]
    return "".join(parts), numbers


def python_blocks(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_blocks(page) and not page.with_suffix(".py").exists()],
    ids=lambda page: page.name,
)
def test_the_code_of_a_page_runs_without_a_warning(page, tmp_path):
    code = "\n".join(python_blocks(page))
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert not re.search("MRMFWarning|RuntimeWarning", result.stderr)


def test_shell_commands_name_real_targets_and_files():
    targets = re.findall(r"^([a-z-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert set(re.findall(r"(?:`|^)make ([a-z-]+)", text, re.MULTILINE)) <= set(targets)
        for path in re.findall(r"\b(?:experiments|docs)/[\w/]+\.\w+", text):
            assert (ROOT / path).exists(), path


@pytest.mark.parametrize("lesson", render_lessons.SOURCES, ids=lambda lesson: lesson.stem)
def test_a_lessons_claims_hold_and_its_page_is_current(lesson, tmp_path):
    page = render_lessons.render(lesson, tmp_path)
    parts = ["You will learn", "## Exercises", "## Solutions"] * (lesson in render_lessons.LESSONS)
    assert all(part in page for part in (*parts, "![", "assert "))
    (text, numbers), (stored_text, stored) = (
        printed_numbers(p) for p in (page, lesson.with_suffix(".md").read_text(encoding="utf-8"))
    )
    assert text == stored_text
    for found, expected in zip(numbers, stored, strict=True):
        last_digit = Decimal(1).scaleb(expected.as_tuple().exponent)  # another BLAS may round it
        assert abs(found - expected) <= last_digit, "The page is stale: run `make lessons`."


@pytest.mark.parametrize("lesson", render_lessons.LESSONS, ids=lambda lesson: lesson.stem)
def test_a_lesson_can_be_assigned(lesson):
    """It uses public names and ignores only warnings that it names, and its page hides the
    solutions."""
    source, page = (lesson.with_suffix(end).read_text(encoding="utf-8") for end in (".py", ".md"))
    assert not re.findall(r"\._[a-z]|simplefilter|MRMFWarning|\"ignore\"\)", source)
    shown = re.sub(r"(?s)<details.*</details>", "", page)
    assert "**1.**" in page and "**1.**" not in shown and "## Exercises" in shown


def test_the_site_builds_with_formulas_and_every_public_name(tmp_path):
    options = ["--strict", "-f", ROOT / "docs/site/mkdocs.yml", "-d", tmp_path]
    command = [sys.executable, "-m", "mkdocs", "build", *options]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    for name in ("mathematics.html", "api.html", "lessons/2_statistics.html"):
        page = (tmp_path / name).read_text(encoding="utf-8")
        assert "<math" in page
        assert 'class="arithmatex"' not in page
    api = (tmp_path / "api.html").read_text(encoding="utf-8")
    assert [name for name in mrmf.__all__ if f'id="mrmf.{name}"' not in api] == []
    text = html.unescape(re.sub("<[^>]+>", "", api))
    assert not re.findall(r"\w+ - (?:regions|root|fidelity)|__\w+__|\b_core\b", text)
    assert all(f'"{option}"' in text for option in ("square-root", "identity", "omit", "seconds"))


def test_the_reference_lists_the_real_arguments_and_members():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    calls = dict(re.findall(r"^\| `(\w+)\((.*?)\)`", page, re.MULTILINE))
    assert set(calls) == {name for name in mrmf.__all__ if inspect.isfunction(getattr(mrmf, name))}
    for name, arguments in calls.items():
        real = inspect.signature(getattr(mrmf, name)).parameters
        assert set(re.findall(r"\w+", arguments)) == set(real)
    for name in ("spd", "plot", "datasets", "metric_learning"):
        (row,) = re.findall(rf"^\| `{name}` (.*)", page, re.MULTILINE)
        assert set(re.findall(r"\w+", row)) == set(getattr(mrmf, name).__all__)


def test_the_site_and_the_index_list_the_lessons_in_order():
    for name in ("site/mkdocs.yml", "index.md"):
        course = (ROOT / "docs" / name).read_text(encoding="utf-8").partition("The course")[2]
        assert re.findall(r"lessons/(\w+)\.md", course) == [p.stem for p in render_lessons.LESSONS]


def test_the_files_that_the_mathematics_names_exist():
    names = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/mathematics.md").read_text("utf-8"))
    assert len(names) > 20
    assert [name for name in names if not any(ROOT.glob(f"mrmf/**/{name}"))] == []


def test_the_map_matches_the_folders():
    page = (ROOT / "docs/contributing.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.partition("\n## ")[0], re.MULTILINE)
    found = {path.name + "/" * path.is_dir() for path in (ROOT / "mrmf").iterdir()}
    assert set(re.findall("`(.+?)`", "".join(rows))) == found - {"__pycache__/", "py.typed"}
    steps = re.findall(r"`(_\w+/\w+\.py)`", page)
    assert len(steps) > 10
    assert [step for step in steps if not (ROOT / "mrmf" / step).exists()] == []


@pytest.mark.parametrize("page", ["README.md", "docs/results.md"])
def test_the_headline_table_is_the_measured_one(page):
    measured = pd.read_csv(ROOT / "docs/results/headline.csv").set_index(["problem", "method"])
    table = (ROOT / page).read_text(encoding="utf-8").partition("| Problem | Frobenius: mrmf")[2]
    rows = [line.strip("| ").split(" | ") for line in table.partition("\n\n")[0].splitlines()[2:]]
    assert [row[0].lower() for row in rows] == list(measured.index.unique("problem"))
    for problem, *cells in rows:
        ratios = measured.loc[problem.lower()].loc[["mrmf", "Anderson", "low-fidelity"]]
        expected = np.minimum([*ratios["Frobenius ratio"], *ratios["intrinsic ratio"]], 100)
        shown = [float(cell.strip("*").removeprefix("over ")) for cell in cells]
        assert shown == pytest.approx(expected, abs=0.0051, rel=0.01)
