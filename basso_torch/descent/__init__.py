"""The search of `auto` with gradients: a descent for each point of a round, in lockstep. See docs/algorithm.md.

lane      a place in the round, which holds one descent at a time
descent   steps from a start until they converge, or until their pace shows that they are hopeless
pool      the lowest points at which descents have ended, near which new ones may start
z         a point in widths of the first region, which stay fixed while the region grows
"""
