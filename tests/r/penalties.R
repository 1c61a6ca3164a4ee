# Simulates deaths in 20 areas on a grid, fits neighbour penalties and shared lambdas to them with
# mgcv, and writes the files penalties_*.csv. Run from the project's root.
suppressMessages(library(mgcv))
set.seed(7)
d <- expand.grid(area = 0:19, age = seq(50, 85, 5), year = 2011:2016)
down <- 0:19 %/% 5
across <- 0:19 %% 5
by_area <- 0.25 * sin(across / 1.5) - 0.1 * down + rnorm(20, 0, 0.1)
bend <- rnorm(20, 0, 0.12)[d$area + 1] * sin((d$age - 50) / 7)
log_rate <- -9.5 + 0.085 * d$age + by_area[d$area + 1] + rnorm(6, 0, 0.1)[d$year - 2010] + bend
d$exposure <- round(runif(nrow(d), 300, 1500))
d$deaths <- rpois(nrow(d), d$exposure * exp(log_rate))
write.csv(d, "tests/r/penalties_data.csv", row.names = FALSE)

adjacent <- abs(outer(down, down, "-")) + abs(outer(across, across, "-")) == 1
neighbours <- setNames(lapply(1:20, function(i) which(adjacent[i, ])), 0:19)
laplacian <- diag(rowSums(adjacent)) - adjacent
d <- transform(d, A = factor(area), B = factor(area))
d$areas <- model.matrix(~ A - 1, d)
d$both <- cbind(d$areas, model.matrix(~ factor(year) - 1, d))
on_areas <- rep(1:0, c(20, 6))
fit <- function(formula, ...) {
  control <- gam.control(epsilon = 1e-11, newton = list(conv.tol = 1e-10), scalePenalty = FALSE)
  formula <- update(formula, . ~ . + offset(log(exposure)))
  gam(formula, poisson, d, method = "REML", control = control, ...)
}
fits <- list(
  neighbours = fit(deaths ~ age + s(A, bs = "mrf", xt = list(nb = neighbours))),
  bym = fit(deaths ~ age + s(A, bs = "mrf", xt = list(nb = neighbours)) + s(B, bs = "re")),
  overlapping = fit(deaths ~ age + areas, paraPen = list(areas = list(laplacian, diag(20)))),
  two_terms = fit(
    deaths ~ age + both,
    paraPen = list(both = list(diag(on_areas), diag(1 - on_areas), L = matrix(1, 2, 1)))
  ),
  curves = fit(
    deaths ~ A + s(age, by = A, bs = "ps", k = 6, id = 1),
    knots = list(age = 50 + 35 / 3 * (-3:6))
  )
)
rows <- seq(1, nrow(d), by = 41)
rates <- do.call(rbind, lapply(names(fits), function(name) {
  found <- predict(fits[[name]], se.fit = TRUE)
  linear <- found$fit - log(d$exposure)
  data.frame(model = name, row = rows - 1, linear = signif(linear[rows], 10), se = signif(found$se.fit[rows], 8))
}))
write.csv(rates, "tests/r/penalties_rates.csv", row.names = FALSE)
totals <- data.frame(
  model = names(fits), k = sapply(fits, function(f) sum(f$edf)), deviance = sapply(fits, deviance),
  reml = sapply(fits, function(f) -f$gcv.ubre[[1]]),
  first = sapply(fits, function(f) f$sp[[1]]), second = sapply(fits, function(f) unname(f$sp[2]))
)
write.csv(totals, "tests/r/penalties_fits.csv", row.names = FALSE)
