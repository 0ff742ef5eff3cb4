"""Zoom search, the proposal of `auto` and `fast`. It is this project's own; docs/algorithm.md gives its formulas.

    search    one local search from a start; when it stalls, the engine branches and the next one begins
    iterate   the best point of the current search, where the *incumbent* is that of the run
    move      one way to improve on the iterate; `moves/` has a file for each, and `schedule.py` gives them turns
    routine      work that does not compete for turns, such as choosing a restart; it is done when it is due
    cycle     one turn of a move or a routine
    round     the points that a cycle plans at once; a cycle has one or more, in stages
    sweep     the unit of cost, a difference along every axis and its line search: d + 4 evaluations

Lengths are in widths of the search's window, which is the whole box unless that is far too large for the start.
"""
