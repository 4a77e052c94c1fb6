"""Run a user's models on shared inputs. This folder implements `mrmf.sample`.

Start at `runner.sample`. A call goes through these modules:

1. `inputs` reads the table of inputs.
2. `backends` chooses a pool of workers. `pools` has the interface. `lanes` starts local processes,
   `cluster` uses Dask, and `borrowed` uses the caller's executor.
3. `schedule` cuts the missing runs into tasks, and hands them to the pool.
4. `worker` calls the model on a task's rows, and `outputs` reads what it returns.
5. `ledger` records each model's runs and failures, and joins them into the result.

`checkpoint` keeps the runs on disk. It recognises the models by their digests, which `identity`
computes, and `old_identity` for folders of earlier versions.
"""

from .runner import sample
