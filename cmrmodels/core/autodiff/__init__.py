"""Exact first and second derivatives of a likelihood that is written with ordinary array operations.

A family computes on arrays with a row for each occasion and a column for each pool of units. When derivatives are
wanted those arrays are `Traced`: each operation notes its own partial derivatives. One pass backwards then gives the
score, and `curvature` assembles the Hessian. Nothing is compiled.

The Hessian of a composite function is the sum, over its nonlinear operations, of
``adjoint × (Jacobian of an input)' × (second derivative) × (Jacobian of an input)``. Those Jacobians would be
coefficients × occasions × pools, so they are kept as short sums of weights times a *basis* (`_bases`), and only
the products of pairs of bases are ever computed.
"""
