"""The local model with gradients: each subregion is a descent, which has one point of a round.

state       its declared tensors, and what it is told
model       how a descent judges its last point, and when it has converged
curvature   what it knows of the Hessian: L-BFGS, BFGS or Gauss-Newton
program     its step and its merit under constraints
"""
