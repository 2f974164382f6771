# Fits Poisson counts by REML with mgcv: FILE FORMULA RESULT. Writes each row's log mean and its error.
suppressMessages(library(mgcv))
args <- commandArgs(trailingOnly = TRUE)
table <- read.csv(args[1], stringsAsFactors = TRUE)
fit <- gam(as.formula(args[2]), family = poisson(), data = table, method = "REML")
link <- predict(fit, table, se.fit = TRUE)
write.csv(data.frame(log_mean = link$fit, error = link$se.fit), args[3], row.names = FALSE)
