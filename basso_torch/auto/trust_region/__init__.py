"""The trust-region loop of all local models: docs/algorithm.md, "The trust region".

    loop          the cycle, which alone changes the radius
    region        the radius and the ratio test
    subproblem    a step on a model, and what that model expects of it
    probing       the cycle of the methods that probe along axes, and then step for as long as that pays
    corrections   second-order corrections of a step that ended outside the constraints
    restoration   steps that only go back inside them

Arrays are (runs,) or (runs, constraints).
"""
