"""How a formula's terms become columns: levels, contrasts, knots, functions of X, and what stays estimable."""
