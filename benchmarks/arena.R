# Cross-validates a negative binomial model: PACKAGE FORMULA IN_TIME SURVEY.csv RESULT.csv.
# sdmTMB gets a spatial field on a mesh of up to 200 knots, and a field that changes with time as
# IN_TIME says: off, iid or ar1. mgcv gets a smooth of the coordinates and, unless IN_TIME is off, a
# second one that changes smoothly with time. The result has each row's normal log mean, the shape,
# and the CPU seconds of all folds. If every fold is -1, the whole survey is fitted once.
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(args[1], character.only = TRUE))
survey <- read.csv(args[4], stringsAsFactors = TRUE)

# Linear terms are standardised, as they are for GPBoost. Otherwise sdmTMB's optimiser can fail.
labels <- trimws(strsplit(sub(".*~", "", args[2]), "+", fixed = TRUE)[[1]])
for (k in which(!grepl("^(1$|s\\(|\\()", labels))) {
  values <- eval(str2lang(labels[k]), survey)
  if (!is.numeric(values)) next
  labels[k] <- paste0("term", k)
  survey[[labels[k]]] <- as.vector(scale(values))
}
model <- paste("count ~", paste(labels, collapse = " + "))

by_mgcv <- function(old, new) {
  changing <- if (args[3] != "off") "+ ti(x, y, t, d = c(2, 1), k = c(30, 5))"
  lasting <- sprintf("+ s(x, y, k = %d)", min(60, nrow(unique(old[c("x", "y")])) - 1))
  formula <- as.formula(paste(model, lasting, changing, "+ offset(log_exposure)"))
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
  mesh <- make_mesh(old, c("x", "y"), n_knots = knots)
  fit_with <- function(control) sdmTMB(
    as.formula(model), old, mesh, family = nbinom2(), offset = old$log_exposure, control = control,
    time = if (has_time) "t", spatiotemporal = args[3], extra_time = if (length(gaps)) gaps
  )
  # The last Newton step fails if a variance has collapsed, and the fit is then made without it.
  fit <- tryCatch(fit_with(sdmTMBcontrol()), error = function(e) fit_with(sdmTMBcontrol(newton_loops = 0)))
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
