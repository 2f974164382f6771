# sdmTMB's index of a yearly survey, with a lasting field and a new one each year:
# FORMULA SURVEY.csv GRID.csv. It replaces the grid's file with the index and its 95% limits.
suppressMessages(library(sdmTMB))
args <- commandArgs(trailingOnly = TRUE)
survey <- read.csv(args[2])
grid <- read.csv(args[3])
set.seed(0)
fit <- sdmTMB(
  as.formula(args[1]), survey, make_mesh(survey, c("x", "y"), n_knots = 200),
  family = nbinom2(), offset = log(survey$exposure), time = "t", spatiotemporal = "iid"
)
cells <- predict(fit, grid, offset = log(grid$exposure), return_tmb_object = TRUE)
found <- get_index(cells, bias_correct = TRUE)
result <- data.frame(t = found$t, mean = found$est, lower = found$lwr, upper = found$upr)
write.csv(result, args[3], row.names = FALSE)
