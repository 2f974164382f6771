# Times a GeoModels fit: FILE MODEL SCALE. Prints the seconds and the estimates, on one line.
suppressMessages(library(GeoModels))
args <- commandArgs(trailingOnly = TRUE)
table <- read.csv(args[1])
seconds <- system.time(
  fit <- GeoFit(data = table$count, coordx = cbind(table$x, table$y), corrmodel = args[2],
                model = "Poisson", maxdist = 0.1, fixed = list(nugget = 0, power2 = 4),
                start = list(mean = log(mean(table$count)), scale = as.numeric(args[3])))
)[["elapsed"]]
cat("\n", sprintf("%.17g", c(seconds, fit$param$mean, fit$param$scale)), "\n")
