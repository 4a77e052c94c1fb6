"""One model's part in a call: what to run next, and what to believe of what comes back."""

import numpy as np

from .._base.warning import warn
from .checkpoint import Checkpoint
from .ledger import Ledger
from .outputs import Batch
from .pace import PROBES, Pace, Settings
from .worker import NOT_FINITE, Outcome, Task

_ONE_ROW = "If it is written for one row of inputs, pass vectorized=False."


class Level:
    """Failures are held back until the model works again, since an outage is no property of their
    inputs. After a streak of them, a row that once worked is run again to see which it is."""

    def __init__(
        self, ledger: Ledger, store: Checkpoint | None, retry_failed: bool, settings: Settings
    ) -> None:
        self._ledger, self._store, self._settings = ledger, store, settings
        self.missing = ledger.missing(retry_failed)
        self._pace = Pace(ledger.level, len(ledger.rows), self.missing, ledger.batched, settings)
        self._held: list[Batch] = []
        self._streak, self._longest = 0, PROBES
        self._canary: Task | None = None
        self._doubtful = False

    @property
    def has_worked(self) -> bool:
        return bool(self._ledger.good)

    def next(self, flying: list[Task]) -> Task | None:
        if self._canary:
            return None
        if self._streak >= self._longest and self.has_worked:
            self._canary = self._pace.task(self._ledger.good[0].rows[:1])
            return self._canary
        return self._pace.next(flying)

    def requeue(self, rows: np.ndarray) -> None:
        self._pace.requeue(rows)

    def receive(self, task: Task, outcome: Outcome) -> int:
        """The number of runs that this settles."""
        if self._canary and task.rows is self._canary.rows:
            self._judge(outcome.batches[0])
            return 0
        if outcome.misread:
            self._refuse(outcome.misread)
        self._pace.learn(task, outcome)
        self._doubtful |= outcome.doubtful
        done = np.concatenate([batch.rows for batch in outcome.batches])
        if len(done) < len(task.rows):
            self.requeue(np.setdiff1d(task.rows, done))

        good = [b.select(b.errors == "") for b in outcome.batches if (b.errors == "").any()]
        failed = [b.select(b.errors != "") for b in outcome.batches if (b.errors != "").any()]
        last = max((batch.rows[-1] for batch in good), default=-1)
        for batch in good:
            self._keep(batch)
        if good:
            self._release()
        self._held += failed
        self._streak += sum(int(np.sum(batch.rows > last)) for batch in failed)
        if not self._streak:
            self._release()
        if not self.has_worked and np.isin(self._pace.probes, self._held_rows()).all():
            self._give_up()
        return len(done)

    def abandon(self, cause: str) -> None:
        """Its missing runs fail. With no checkpoint, an error would lose those that were made."""
        self._pace.abandon()
        self._held, self._streak = [], 0
        self._ledger.add(Batch.failure(self._ledger.level, self._ledger.missing(False), cause))

    def finish(self) -> None:
        self._release()
        if self.missing.size and self._doubtful and not self._pace.checked:
            warn(
                f"models[{self._ledger.level}] turned inputs of shape (1, p) into shape (p,), "
                f"which was read as one run. {_ONE_ROW}"
            )

    def _keep(self, batch: Batch) -> None:
        self._ledger.add(batch)
        if self._store:
            self._store.write(batch)

    def _release(self) -> None:
        for batch in self._held:
            self._keep(Batch(batch.level, batch.rows, np.empty((len(batch.rows), 0)), batch.errors))
        self._held, self._streak = [], 0

    def _held_rows(self) -> np.ndarray:
        return np.concatenate([np.empty(0, int), *(batch.rows for batch in self._held)])

    def _judge(self, canary: Batch) -> None:
        self._canary, level = None, self._ledger.level
        if not canary.errors[0]:
            self._release()
            self._longest *= 2  # so that many honest failures cost few repeated runs
            return
        outage = (
            f"models[{level}] failed {self._streak} times in a row, and then on row "
            f"{canary.rows[0]}, which had worked. That is an outage, so its sampling stopped. The "
            f"error was: {canary.errors[0]}"
        )
        if self._store:
            raise ValueError(f"{outage}\nThose failures are not stored. Call again to go on.")
        self.abandon(outage)

    def _give_up(self) -> None:
        first = min(self._held, key=lambda batch: batch.rows[0])
        cure = _ONE_ROW * (self._settings.vectorized and first.errors[0] != NOT_FINITE)
        raise ValueError(
            f"models[{self._ledger.level}] failed on all {len(self._held_rows())} inputs tried, so "
            f"sampling stopped. The first error, at row {first.rows[0]}, was: {first.errors[0]}"
            + f"\n{cure}"
        )

    def _refuse(self, sign: str) -> None:
        if self._store:
            self._store.set_aside(self._ledger.level)
        raise ValueError(
            f"models[{self._ledger.level}] does not treat the rows of a batch one by one: {sign}. "
            f"{_ONE_ROW} If it is random, take its seed from a column of the inputs. If it is "
            "right as it is, give a batch_size."
            + " Its stored runs now have names that start with 'misread'."
            * bool(self._store)
        )
