# Usage: Rscript mclust.R rows.csv. Prints the seconds of the default search, then each row's cluster.
suppressMessages(library(mclust))
y <- scale(as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE)))
# With many columns the models that need iterations within each M step do not finish.
models <- if (ncol(y) > 20) c("EII", "VII", "EEI", "VVI", "EEE", "VVV")
set.seed(0)
seconds <- system.time(fit <- Mclust(y, modelNames = models, verbose = FALSE))[["elapsed"]]
cat(seconds, fit$classification)
