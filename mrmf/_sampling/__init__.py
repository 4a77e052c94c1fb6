"""Run users' models.

The `runner` takes tasks from each level's `pace` and hands them to one of the `pools`, where a
`worker` calls the model. The `ledger` records what came back, and a `checkpoint` keeps it on disk
with each model's `identity`.
"""

from .runner import sample

__all__ = ["sample"]
