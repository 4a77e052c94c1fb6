"""Run users' models.

The `runner` reads the `inputs`, and warns of `generators` that would repeat their noise. `dispatch`
takes tasks from each `level`, at its `pace`, and hands them to one of the `pools` that `backends`
chose: our own `lanes`, or a `borrowed` executor. There a `worker` calls the model, within its
`timeouts`, and reads its `outputs`. The `ledger` records what came back. A `checkpoint` keeps that
on disk with each model's `identity`, which comes from its `contents`.
"""

from .runner import sample

__all__ = ["sample"]
