"""Importance and rejection sampling of a network, by drawing its sites in order.

`slices` cuts the states by a sum score, `plans` says how to draw each slice, `rows` holds the plans
for some parameters, and `trials` runs them. Trials give exact draws in `rejection`, the exchange
ratio in `ratio`, and the gradient and the information in `moments`.

Where each person has a field, `people` gives their own chances of the slices, `person_moments` the
gradient and the information, and `cohorts` says who shares plans. `row_by_row` serves the rest.
"""
