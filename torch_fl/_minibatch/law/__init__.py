"""The multipliers' law: a PI controller on each constraint, in NumPy alone.

One step is three pure functions of a `State` and a `Tuning`:

    now = conditions(state, lr, momentum, tuning)              # gains.py
    used = gains(state, now, tuning)                           # gains.py
    state, _ = advance(state, used, observation, now, tuning)  # update.py

Between the last two, the backward pass gives each constraint the weight `used.weights(h)`.
`state.py` and `signals.py` define the data. Each other file is one part of the law, with its
constants at the top, and `tuning.py` lists them. docs/method.md has the equations.

f is the objective, h a constraint's value, J its gradient, and L = f + λ·h. An *entry* is one
number of a constraint. Its *force* is |λ| ‖J‖, the length of its part of ∇L. Memories are in steps.
"""
