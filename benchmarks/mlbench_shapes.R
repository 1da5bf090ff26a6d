# Prints one of mlbench's made-up sets, a row to a line, with its class last.
library(mlbench)
set.seed(1)
made <- eval(parse(text = commandArgs(TRUE)[1]))
write.table(cbind(made$x, as.integer(made$classes)), row.names = FALSE, col.names = FALSE)
