# Fits penalised models to the bundled data with mgcv, and writes the files smooth_*.csv.
# Run from the project's root.
suppressMessages(library(mgcv))
both <- subset(read.csv("glmmort/datasets/denmark.csv"), age >= 40 & age <= 89 & year >= 2003)
both <- transform(both, sex = factor(sex), P = factor(year), t = year - 2008, w = 1 + age %% 3)
thin <- transform(both, deaths = deaths %/% 60, exposure = exposure / 60)
even <- function(x, k) min(x) + diff(range(x)) / (k - 3) * (-3:k)
ages <- function(k) list(age = even(both$age, k))
fit <- function(formula, d, knots, ...) {
  formula <- update(formula, . ~ . + offset(log(exposure)))
  arguments <- list(...)
  if (is.null(arguments$family)) arguments$family <- poisson
  control <- gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9))
  do.call(gam, c(list(formula, data = d, knots = knots, method = "REML", control = control), arguments))
}
lives <- transform(both, trials = round(exposure + deaths / 2))
fits <- list(
  curve = fit(deaths ~ sex + t + s(age, bs = "ps", k = 14), both, ages(14)),
  first_differences = fit(deaths ~ sex + s(age, bs = "ps", k = 10, m = c(2, 1)), thin, ages(10)),
  by_group = fit(deaths ~ sex + t + s(age, by = sex, bs = "ps", k = 12), both, ages(12)),
  by_number = fit(deaths ~ sex + s(age, bs = "ps", k = 12) + s(age, by = t, bs = "ps", k = 12), both, ages(12)),
  random = fit(deaths ~ sex + s(age, bs = "ps", k = 12) + s(P, bs = "re"), thin, ages(12)),
  surface = fit(
    deaths ~ sex + te(age, year, bs = "ps", k = c(9, 6), np = FALSE), both,
    list(age = even(both$age, 9), year = even(both$year, 6))
  ),
  weighted = fit(deaths ~ sex + t + s(age, bs = "ps", k = 14), both, ages(14), weights = both$w),
  scaled = fit(deaths ~ sex + t + s(age, bs = "ps", k = 14), both, ages(14), family = quasipoisson, scale = 3),
  binomial = gam(
    cbind(deaths, trials - deaths) ~ sex + t + s(age, bs = "ps", k = 14), binomial, lives,
    knots = ages(14), method = "REML"
  )
)
rows <- seq(1, nrow(both), by = 37)
rates <- do.call(rbind, lapply(names(fits), function(name) {
  found <- predict(fits[[name]], transform(both, exposure = 1)[rows, ], se.fit = TRUE)
  data.frame(model = name, both[rows, c("sex", "age", "year")], linear = signif(found$fit, 10), se = signif(found$se.fit, 8))
}))
write.csv(rates, "tests/r/smooth_rates.csv", row.names = FALSE)
totals <- data.frame(model = names(fits), k = sapply(fits, function(f) sum(f$edf)), deviance = sapply(fits, deviance))
cells <- transform(both, cell = factor(paste(age, year)))
counts <- fit(deaths ~ sex + age + s(cell, bs = "re"), cells, NULL, family = nb())
dispersion <- data.frame(dispersion = 1 / counts$family$getTheta(TRUE), k = sum(counts$edf), sd = counts$sp^-0.5)
write.csv(signif(dispersion, 6), "tests/r/smooth_dispersion.csv", row.names = FALSE)
write.csv(totals, "tests/r/smooth_fits.csv", row.names = FALSE)
corrected <- sapply(fits, function(f) sum(f$edf2))
write.csv(data.frame(model = names(fits), k_corrected = signif(corrected, 8)), "tests/r/smooth_aic.csv", row.names = FALSE)
