import html
import re
import subprocess
import sys
from pathlib import Path

import pytest
import render_lessons

import mrmf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs_without_a_warning(page, tmp_path):
    code = "\n".join(python_blocks(page))
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert not re.search("MRMFWarning|RuntimeWarning", result.stderr)


def test_shell_commands_name_real_targets_and_files():
    targets = re.findall(r"^([a-z]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert set(re.findall(r"(?:`|^)make ([a-z]+)", text, re.MULTILINE)) <= set(targets)
        for path in re.findall(r"\b(?:experiments|docs)/[\w/]+\.\w+", text):
            assert (ROOT / path).exists(), path


@pytest.mark.parametrize("lesson", render_lessons.LESSONS, ids=lambda lesson: lesson.stem)
def test_a_lessons_claims_hold_and_its_page_is_current(lesson, tmp_path):
    def without_output(page):
        return re.sub(r"```text\n.*?```", "", page, flags=re.DOTALL)

    page = render_lessons.render(lesson, tmp_path)
    assert all(
        part in page for part in ("You will learn", "![", "## Exercises", "## Solutions", "assert ")
    )
    assert without_output(page) == without_output(
        lesson.with_suffix(".md").read_text(encoding="utf-8")
    )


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


def test_the_map_names_every_module():
    named = set(re.findall(r"`(\w+)`", (ROOT / "docs/contributing.md").read_text(encoding="utf-8")))
    assert {path.stem for path in (ROOT / "mrmf").glob("*.py")} - named == {"__init__"}
