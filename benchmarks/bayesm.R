# Seconds that rnmixGibbs takes with five components. Arguments: a CSV file and the number of sweeps.
library(bayesm)
arguments <- commandArgs(trailingOnly = TRUE)
y <- as.matrix(read.csv(arguments[1], header = FALSE))
settings <- list(R = as.integer(arguments[2]), keep = 1, nprint = 0)
invisible(capture.output(
  seconds <- system.time(rnmixGibbs(Data = list(y = y), Prior = list(ncomp = 5), Mcmc = settings))[["elapsed"]]
))
cat(seconds)
