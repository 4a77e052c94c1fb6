"""Run users' models.

The `runner` reads the `inputs`, and the `schedule` cuts them into tasks for one of the `pools`,
which `backends` chooses: our own `lanes`, a Dask `cluster`, or a `borrowed` executor. There a
`worker` calls the model, and the `ledger` records its `outputs`. A `checkpoint` keeps those on disk
with each model's `identity`.
"""

from .runner import sample
