"""The report of a run, and what the comparison and the simulations share with it.

`report` writes the page, from `finished_run`, `plots` and `pictures`. `page`, `panels` and
`authorship` also serve the comparison's page. `case`, `scores` and `beam_scores` read a simulated
case and score a model against its true sky; the report itself has no scores.
"""
