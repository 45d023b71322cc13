"""Weights and schedules, one file for each kind of operator. docs/automatic.md gives the reasoning.

Each file keeps its fitted numbers in `TUNED`; `python -m lab.fit` fits them again. All rules are
for data in working units, in which the image spans about [0, 1].
"""
