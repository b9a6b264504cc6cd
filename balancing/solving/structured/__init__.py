"""Newton's method, for the problems whose structure we recognise. Nothing is compiled.

`reader.py` turns an expression tree into a `Structure`. `dual.py` or `regression.py` turns that into losses and a
penalty in a few variables y, which `newton.py` minimises.
"""
