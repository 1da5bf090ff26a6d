"""Variables that were not clustered: outcomes, predictors and survey weights."""
