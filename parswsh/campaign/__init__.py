"""Sweeps: many runs, searches for levels or densities of states, and their tables.

`sweep_file` reads the `members`, each of which has a case and one of the `tasks`. `dispatch` runs them, in `rounds`
that fit the memory. `records` says how far each has got. `convergence` and `averages` compare their `rows`, and
`report` and `charts` show the outcome.
"""
