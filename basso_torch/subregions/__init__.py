"""Many subregions side by side, as pure steps on tensors of fixed shapes: docs/algorithm.md, "Wide rounds".

    loop        which subregions end, which one leads, and when new ones begin
    branching   the pool of good places, and the starts of new subregions
    folding     the map from the search's unbounded coordinates into the box
    quadratic/  the local model without gradients, of which the loop knows only the protocol `LocalModel`
    descent/    the one with gradients
    habits      what the loop does differently for each
    stored      its tensors, for the engine's checkpoints

Tensors have the axes (runs, subregions, ...). No step reads a tensor on the host, or changes one that it is given.
"""
