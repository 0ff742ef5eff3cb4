"""The product of L-BFGS's inverse Hessian with a gradient (Nocedal 1980), for any leading axes."""

import torch
from torch import Tensor


def inverse_product(
    steps: Tensor, changes: Tensor, products: Tensor, curvatures: Tensor, size: Tensor | float, gradient: Tensor
) -> Tensor:
    """Each of the two loops over the memory is one triangular solve (Byrd, Nocedal and Schnabel 1994, eq. 3.1).

    Args:
        steps, changes: (..., n, d), oldest first.
        products: (..., n, n), of steps by changes. Only the upper triangle is read. A row that is inf on the diagonal
            leaves its pair out.
        curvatures: (..., 1, n): the diagonal of the products, times the factor by which a step was shortened.
        size: The first guess at the inverse Hessian, (..., 1, 1).
        gradient: (..., 1, d), as is the result.
    """
    first = torch.linalg.solve_triangular(products.mT, gradient @ steps.mT, upper=False, left=False)
    guess = size * (gradient - first @ changes)
    second = torch.linalg.solve_triangular(products, curvatures * first - guess @ changes.mT, upper=True, left=False)
    return guess + second @ steps
