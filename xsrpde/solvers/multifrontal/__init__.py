"""A multifrontal `LDLᵀ`, compiled by numba. Importing any module here loads numba.

Eliminating a node couples all its neighbours. Nodes that end up with much the same neighbours are
eliminated together, in a small dense matrix: a front. Its pivots are the unknowns that it
eliminates, and its border is the later unknowns that they are coupled to. What it leaves on the
border is an update, which is added into the front that is its parent in a tree.

The factor is `L S Lᵀ`, where S holds signs. Each front keeps its columns of L as a panel, stored by
column, with the pivots' rows above the border's.

The method is that of Duff and Reid, "The multifrontal solution of indefinite sparse symmetric
linear equations".
"""
