"""Models from text, Modelica and TOML.

Every front end, `daejax.components` included, produces a `FlatModel`: scalar equations over
dotted names, which may be nonlinear. From there one path leads to a `Model`:

    matching    one equation for each variable
    linear      each equation as a sum of coefficient times signal
    reduction   first order in the derivatives, and free of aliases
    system      the matrices as a function of the parameters
    build       the checks around these steps, worded in the user's terms
"""
