# Usage: Rscript factorstochvol.R folder factors tune draws seed
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.integer(arguments[-1])
file <- function(name) file.path(arguments[1], name)
returns <- as.matrix(read.table(file("returns.txt")))
own <- seq_len(ncol(returns))

set.seed(numbers[4])
seconds <- system.time(fit <- factorstochvol::fsvsample(
  returns, factors = numbers[1], burnin = numbers[2], draws = numbers[3],
  priorfacloadtype = "normal", priorfacload = 1, runningstore = 0, quiet = TRUE
))[["elapsed"]]

named <- function(name, rows) {
  table <- t(matrix(rows, ncol = numbers[3]))
  colnames(table) <- sprintf("%s[%d]", name, seq_len(ncol(table)) - 1)
  table
}
# The upper triangle by columns is NumPy's lower one by rows.
last <- matrix(factorstochvol::covmat(fit), ncol = numbers[3])
last <- last[which(upper.tri(diag(length(own)), diag = TRUE)), ]
write.csv(cbind(
  named("mu", fit$para[1, own, ]), named("phi", fit$para[2, own, ]),
  named("sigma", fit$para[3, own, ]), named("factor_phi", fit$para[2, -own, ]),
  named("factor_sigma", fit$para[3, -own, ]), named("last", last)
), file("parameters.csv"), row.names = FALSE)
write.table(t(fit$logvar[1, own, ]), file("last_states.txt"), row.names = FALSE, col.names = FALSE)
cat(seconds, file = file("seconds.txt"))
