"""A product of families over groups of columns, which are independent within a cluster.

The location joins the factors' locations, and the parameters join theirs as one flat vector. Each coordinate
of the locations repels alone, so given the allocations each factor is a mixture in its own right.
"""
