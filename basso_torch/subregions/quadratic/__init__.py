"""The paper's quadratic, fitted in each subregion to its part of a round.

That part is a ladder of trust-region steps, and mirrored pairs around the likeliest of them, which is the *centre*. So
a round takes a step and measures the next gradient together. Half the difference of a pair is a slope, and its mean a
curvature.

The model lives in coordinates z, with u = base + spacing * z @ frame, in which the pairs lie at a distance of 1 and
the Hessian is nearly diagonal. Values count in units of the largest difference that the pairs measured. So all its
numbers are near 1, at any scale of the problem, and float32 holds them.
"""
