"""What both engines stand on: constraints, parameters, autograd rows, the QP and saving."""
