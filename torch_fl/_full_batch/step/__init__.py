"""The full-batch FL step and its safeguards.

The docstrings here and in `methods` use these symbols:

    f, h, J   the objective, the constraints, and the constraints' Jacobian
    λ, λ⁻     this step's multipliers, and the last step's
    ∇L        the Lagrangian's gradient, ∇f + Jᵀλ
    T         the metric: a positive definite matrix that includes the learning rate
    G         the Gram matrix, J T Jᵀ
    κ         the gain: the share of a violation that one step removes
    d         the direction of a step, so that x⁺ = x + d at full length

Start with `optimizer`, which has `backward` and `step`, and `subproblem`, which has the step's QP.
"""
