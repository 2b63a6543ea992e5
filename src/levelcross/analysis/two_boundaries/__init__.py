"""Problems in which the crossings of a level depend on higher levels too: Markov arrivals, and the law at a given time.

Both are solved by the `sweep`, on the blocks of `cell_kernel` and the cells of `meshes`.
"""
