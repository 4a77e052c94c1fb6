"""Run users' models: `runner` sends out batches, the `ledger` records what came back, and a
`checkpoint` keeps it on disk."""

from .runner import sample

__all__ = ["sample"]
