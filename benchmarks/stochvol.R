# Fit one series with the installed stochvol package, under its default priors.
# Usage: Rscript stochvol.R FOLDER FUNCTION TUNE DRAWS SEED
arguments <- commandArgs(trailingOnly = TRUE)
place <- function(name) file.path(arguments[1], name)
counts <- as.integer(arguments[3:5])

returns <- scan(place("returns.txt"), quiet = TRUE)
sampler <- getExportedValue("stochvol", arguments[2])
set.seed(counts[3])
fit <- sampler(returns, burnin = counts[1], draws = counts[2], quiet = TRUE)

# `runtime` covers the sampler alone, and not the summaries that follow it.
cat(fit$runtime[["elapsed"]], file = place("seconds.txt"))
write.csv(as.matrix(fit$para[[1]]), place("parameters.csv"), row.names = FALSE)
writeBin(as.vector(fit$latent[[1]]), place("path.bin"))
