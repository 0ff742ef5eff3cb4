"""Zoom search, the proposal of `auto` and `fast`. It is this project's own; docs/algorithm.md gives its formulas.

    search   one descent from a start; when it stalls, the engine branches and the next one begins
    move     one way to choose points; `moves/` has a file for each
    cycle    one turn of a move, which the schedule hands out
    round    the points that a cycle plans at once; a cycle has one or more, in stages
    record   the best point of the current search, where the *incumbent* is that of the run
    sweep    d + 4 evaluations: the unit of cost

Lengths are in widths of the search's window, which is the whole box unless that is far too large for the start.
"""
