"""Heavy tails, skew, ratings, limits, counts and categories: one part for each group of columns."""
