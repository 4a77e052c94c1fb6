"""Say in plain words what each coarse level did for the estimate."""

from collections.abc import Sequence

from .._base.wording import listing
from .._data import Design
from .._screening import show_no_relation
from .imputation import Step, is_clear


def verdicts(design: Design, steps: Sequence[Step]) -> list[str]:
    notes = [f"Level {level} {_verdict(design, level, steps)}" for level in design.levels[1:]]
    for level in design.levels[1:]:
        ours, theirs = design.layouts[0], design.layouts[level]
        # Two grids are expected to differ; two lists of columns may hide a misspelling.
        if ours.names and theirs.names and ours.names != theirs.names and len(ours.shape) == 1:
            unshared = {
                0: ours.labels(design.matches(level) < 0),
                level: theirs.labels(design.matches(0, of=level) < 0),
            }
            only = [
                f"only level {i} has {listing(names)}" for i, names in unshared.items() if names
            ]
            notes.append(f"Columns of one name are taken as one output; {' and '.join(only)}.")
    return notes


def unrelated_levels(design: Design, steps: Sequence[Step]) -> list[int]:
    """Those that had rows enough to show a relation to the fine runs, and showed none."""
    tried = {step.levels[0] for step in steps if len(step.levels) == 1 and not step.after}
    credited = [step for step in steps if step.used or len(step.levels) == 1]
    clear = {i for step in credited if is_clear(step.unexplained, step.rows) for i in step.levels}
    return [level for level in sorted(tried - clear) if show_no_relation(design, level)]


def _verdict(design: Design, level: int, steps: Sequence[Step]) -> str:
    alone = [step for step in steps if step.levels == (level,)]
    if not alone:
        return (
            "did not help: it has too few rows in common with a finer level, or none beyond them."
        )
    used = next((step for step in steps if step.used and level in step.levels), None)
    step = next(step for step in alone if not used or step.after == used.after)
    subject = f"what {_named(step.after)} predicts" if step.after else "level 0"
    finding = (
        f"explains {_share(step)} of the variance of {subject}, on {step.rows:,} left-out rows"
    )
    if used and used != step:
        others = _named([other for other in used.levels if other != level])
        return f"{finding}, and {_share(used)} together with {others}."
    if not is_clear(step.unexplained, step.rows):
        return (
            f"did not help clearly: it {finding}, which chance could do. Check that equal rows "
            "share an input."
        )
    return f"{finding}." if used else f"{finding}, but adds nothing to the other levels."


def _share(step: Step) -> str:
    """With enough digits to show what is left."""
    explained = max(1 - step.unexplained, 0)
    if explained > 0.9999:
        return "over 99.99%"
    return f"{explained:.{(explained > 0.99) + (explained > 0.999)}%}"


def _named(levels: Sequence[int]) -> str:
    return f"level {' with '.join(map(str, levels))}"
