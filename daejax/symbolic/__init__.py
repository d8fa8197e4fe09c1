"""Passes over equations, from a `FlatModel` to the system of a `Model`, in their order.

parsing             text to expression trees
matching            one equation for each variable
instruments         dead times, averages and varying sensor noise as further signals
derived             nonlinear variables that feed nothing, set aside
lift_nonlinear      each nonlinear term as a further input of a linear model
linear_form         each equation as a sum of coefficient times signal
first_order         first order in the derivatives, and free of aliases
conditions          the values that fix the first state, for solve=True
condensation        the algebraic variables of a large model, eliminated
layout, lower       the matrices as a function of the parameters
constrained_system  the same for nonlinear constraints, which `index_reduction` differentiates
"""
