"""Run each lesson, and write the page beside it with its output and figures."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

import jupytext
import matplotlib.pyplot as plt

LESSONS = sorted((Path(__file__).parents[1] / "lessons").glob("*.py"))
STYLE: Any = ["tableau-colorblind10", {"figure.figsize": (6, 4.2)}]


def render(lesson: Path, folder: Path) -> str:
    """Return the page, and save its figures in `folder`."""
    (folder / "figures").mkdir(exist_ok=True)
    plt.switch_backend("agg")
    parts, figures = [f"<!-- Made from {lesson.name} by `make lessons`. Edit that file. -->"], 0
    namespace: dict[str, Any] = {"__name__": "__main__"}
    with plt.style.context(STYLE), warnings.catch_warnings():
        for cell in jupytext.read(lesson).cells:
            if cell.cell_type == "markdown":
                parts.append(cell.source)
                continue
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(cell.source, lesson.name, "exec"), namespace)
            parts.append(f"```python\n{cell.source}\n```")
            if printed.getvalue():
                parts.append(f"```text\n{printed.getvalue()}```")
            for number in plt.get_fignums():
                figures += 1
                name, figure = f"figures/{lesson.stem}_{figures}.png", plt.figure(number)
                figure.savefig(folder / name, dpi=100)
                ax = figure.axes[0]
                caption = ax.get_title() or f"{ax.get_ylabel()} against {ax.get_xlabel()}"
                parts.append(f"![{caption}]({name})")
            plt.close("all")
    parts.append(f"The source, [{lesson.name}]({lesson.name}), runs as a script or as a notebook.")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    for source in LESSONS:
        source.with_suffix(".md").write_text(render(source, source.parent), encoding="utf-8")
        print(source.with_suffix(".md").name)
