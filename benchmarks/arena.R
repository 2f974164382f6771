# Cross-validates a negative binomial model: PACKAGE FORMULA IN_TIME SURVEY.csv RESULT.csv.
# sdmTMB gets a spatial field on a mesh of up to 200 knots, and a field that changes with time as
# IN_TIME says: off, iid or ar1. mgcv gets a smooth of the coordinates and, unless IN_TIME is off, a
# second one that changes smoothly with time. The result has each row's normal log mean, the shape,
# and the CPU seconds of all folds. If every fold is -1, the whole survey is fitted once.
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(args[1], character.only = TRUE))
survey <- read.csv(args[4], stringsAsFactors = TRUE)

by_mgcv <- function(old, new) {
  changing <- if (args[3] != "off") "+ ti(x, y, t, d = c(2, 1), k = c(30, 5))"
  formula <- as.formula(paste(args[2], "+ s(x, y, k = 60)", changing, "+ offset(log_exposure)"))
  fit <- gam(formula, family = nb(), data = old, method = "REML")
  if (nrow(new) == 0) return(NULL)
  link <- predict(fit, new, se.fit = TRUE)
  data.frame(log_mean = link$fit, error = link$se.fit, shape = fit$family$getTheta(TRUE))
}

# If a variance has collapsed, the joint precision is singular. The fields are then drawn by themselves,
# with the other parameters held at their estimates.
fields_of <- function(fit) {
  model <- fit$tmb_obj$env
  draws <- matrix(model$last.par.best, length(model$last.par.best), 300)
  sampled <- model$MC(model$last.par.best, n = 300, antithetic = FALSE, keep = TRUE)
  draws[model$random, ] <- attr(sampled, "samples")
  draws
}

by_sdmtmb <- function(old, new) {
  knots <- min(200, nrow(unique(old[c("x", "y")])) %/% 2)
  has_time <- args[3] != "off"
  gaps <- if (args[3] == "ar1") setdiff(min(old$t):max(old$t), old$t)
  fit <- sdmTMB(
    as.formula(args[2]), old, make_mesh(old, c("x", "y"), n_knots = knots),
    family = nbinom2(), offset = old$log_exposure,
    time = if (has_time) "t", spatiotemporal = args[3], extra_time = if (length(gaps)) gaps
  )
  if (nrow(new) == 0) return(NULL)
  # Draws from the joint precision are sdmTMB's quick way to the error of the log mean.
  draws <- tryCatch(
    predict(fit, new, offset = new$log_exposure, nsim = 300),
    error = function(e) predict(fit, new, offset = new$log_exposure, mcmc_samples = fields_of(fit))
  )
  centre <- predict(fit, new, offset = new$log_exposure)$est
  data.frame(log_mean = centre, error = apply(draws, 1, sd), shape = exp(fit$model$par[["ln_phi"]]))
}

set.seed(0)
fit_and_predict <- if (args[1] == "mgcv") by_mgcv else by_sdmtmb
result <- data.frame(log_mean = rep(NA_real_, nrow(survey)), error = NA_real_, shape = NA_real_)
clock <- system.time(for (k in unique(pmax(survey$fold, 0))) {
  held <- survey$fold == k
  found <- try(suppressWarnings(fit_and_predict(survey[!held, ], survey[held, ])))
  if (is.data.frame(found)) result[held, ] <- found
})
result$seconds <- clock[["user.self"]] + clock[["sys.self"]]
write.csv(result, args[5], row.names = FALSE)
