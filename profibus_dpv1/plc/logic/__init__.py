"""The function block's logic. The simulated PLC runs it as it stands, and the STL, SCL and ST are made from it.

So it keeps to the part of Python that ``translate`` knows, and its methods' docstrings become their comments.
A REAL takes one operation an assignment, so that Python rounds as a PLC does.
Each module adds one job to the block, and ``supply`` puts them in their order.
"""
