# Time an installed R package on FOLDER/data.txt, and write its draws there.
# Usage: Rscript peers.R FOLDER PACKAGE SETTING TUNE DRAWS SEED
arguments <- commandArgs(trailingOnly = TRUE)
place <- function(name) file.path(arguments[1], name)
setting <- arguments[3]
tune <- as.integer(arguments[4])
draws <- as.integer(arguments[5])
data <- as.matrix(read.table(place("data.txt")))

# From an array with the draws last, a table with a row for each draw.
named <- function(name, values) {
  table <- t(matrix(values, ncol = draws))
  colnames(table) <- sprintf("%s[%d]", name, seq_len(ncol(table)) - 1)
  table[, apply(table, 2, sd) > 0, drop = FALSE]
}
timed <- function(call) system.time(call)[["elapsed"]]

# Each returns its seconds, and tables of its parameters and of its volatility states.
samplers <- list(
  stochvol = function() {
    sampler <- getExportedValue("stochvol", setting)
    fit <- sampler(data[, 1], burnin = tune, draws = draws, quiet = TRUE)
    extra <- switch(setting, svtsample = "nu", svlsample = "rho")
    # `runtime` covers the sampler alone, and not the summaries that follow it.
    list(
      fit$runtime[["elapsed"]], as.matrix(fit$para[[1]])[, c("mu", "phi", "sigma", extra)],
      fit$latent[[1]]
    )
  },
  factorstochvol = function() {
    seconds <- timed(fit <- factorstochvol::fsvsample(
      data, factors = as.integer(setting), burnin = tune, draws = draws,
      priorfacloadtype = "normal", priorfacload = 1, runningstore = 0, quiet = TRUE
    ))
    own <- seq_len(ncol(data))
    # The upper triangle by columns is NumPy's lower one by rows.
    last <- matrix(factorstochvol::covmat(fit), ncol = draws)
    last <- last[which(upper.tri(diag(length(own)), diag = TRUE)), ]
    list(seconds, cbind(
      named("mu", fit$para[1, own, ]), named("phi", fit$para[2, own, ]),
      named("sigma", fit$para[3, own, ]), named("factor_phi", fit$para[2, -own, ]),
      named("factor_sigma", fit$para[3, -own, ]), named("last", last)
    ), t(fit$logvar[1, own, ]))
  },
  bvarsv = function() {
    seconds <- timed(fit <- bvarsv::bvar.sv.tvp(data, p = 2, nburn = tune, nrep = draws, thinfac = 1))
    # It keeps no draws of its drifts' scales, so the last day's coefficients stand for them.
    last <- dim(fit$Beta.draws)[2]
    list(seconds, named("B", fit$Beta.draws[, last, ]), named("x", fit$logs2.draws))
  },
  bsvars = function() {
    model <- bsvars::specify_bsvar_sv$new(data, p = 4)
    seconds <- timed({
      start <- bsvars::estimate(model, tune, show_progress = FALSE)
      fit <- bsvars::estimate(start, draws, show_progress = FALSE)$posterior
    })
    # The sign of a shock's omega is free, and so is judged by its size.
    list(seconds, cbind(
      named("A", fit$A), named("B", fit$B), named("rho", fit$rho), named("omega", abs(fit$omega))
    ), named("x", log(fit$sigma)))
  }
)

set.seed(as.integer(arguments[6]))
result <- samplers[[arguments[2]]]()
cat(result[[1]], file = place("seconds.txt"))
write.csv(result[[2]], place("parameters.csv"), row.names = FALSE)
writeBin(as.vector(result[[3]]), place("path.bin"))
