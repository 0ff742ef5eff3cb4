"""The search of `auto` with gradients, whose steps are those of `subregions/descent`. See docs/algorithm.md.

    search   which descents play in a round, and what the engine is told of them
    audit    whether the derivatives agree with the values

A subregion of that search is a place in the round, which holds one descent at a time.
"""
