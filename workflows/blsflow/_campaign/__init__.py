"""A simulator's runs, as `bls learn` makes them and keeps them in a folder; and tables of runs.

- `task` says what is to be learned, and `learn` is the driver, from the first check to the fit.
- `admission` says whether a folder may take a task, and `session` records the start of a launch.
- `folder` has the files, and `run_log` the state of every run, which it replays from the journal.
- `recovery` opens that log, and repairs it from the runs' own folders if the journal is damaged.
- `folder_tracker` finds a folder that was renamed, and `old_runs` the given runs that it lacks.
- `judging` says whether a run is done, from the results that `result_names` finds in most runs.
- `readings` reads kept folders again, and `rereading` decides what follows from that.
- `runs_csv` shows the runs, and `run_diagnostics` says at the end what they lack.
- `point_scheduler` picks each next run, from points that `planner` chooses in another process.
- `settled_runs` keeps the arrays that the planner is sent.
- `run_source` hands the runs to the workers and records their ends. `attempt` makes one there.
- `run_tables` reads runs from tables, and `assumptions` infers a problem from them, for `bls fit`.
"""
