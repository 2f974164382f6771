# Times one GeoModels call. Prints the seconds it took, then its results, on one line.
#   fit FILE MODEL SCALE | negbin FILE | simulate FILE | krige FILE NEW_FILE
suppressMessages(library(GeoModels))
args <- commandArgs(trailingOnly = TRUE)
table <- read.csv(args[2])
coords <- cbind(table$x, table$y)

seconds <- system.time(result <- switch(args[1],
  fit = {
    fixed <- if (args[3] == "Wend0") list(nugget = 0, power2 = 4) else list(nugget = 0)
    fit <- GeoFit(data = table$count, coordx = coords, corrmodel = args[3], model = "Poisson",
                  maxdist = 0.1, fixed = fixed,
                  start = list(mean = log(mean(table$count)), scale = as.numeric(args[4])))
    c(fit$param$mean, fit$param$scale)
  },
  negbin = {
    fit <- GeoFit(data = table$count, coordx = coords, corrmodel = "Wend0", model = "PoissonGamma",
                  maxdist = 0.1, fixed = list(nugget = 0, power2 = 4, shape = 2),
                  start = list(mean = log(mean(table$count)), scale = 0.15))
    c(fit$param$mean, fit$param$scale)
  },
  simulate = mean(GeoSim(coordx = coords, corrmodel = "Exponential", model = "Poisson",
                         param = list(mean = log(5), scale = 0.05, nugget = 0, sill = 1))$data),
  krige = {
    new <- read.csv(args[3])
    found <- GeoKrig(data = table$count, coordx = coords, loc = cbind(new$x, new$y),
                     corrmodel = "Exponential", model = "Poisson", mse = TRUE,
                     X = cbind(1, table$u), Xloc = cbind(1, new$u),
                     param = list(mean = 1.5, mean1 = 0.3, scale = 0.05, nugget = 0, sill = 1))
    c(found$pred, found$mse)
  }
))[["elapsed"]]
cat("\n", sprintf("%.17g", c(seconds, result)), "\n")
