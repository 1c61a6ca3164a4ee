# Simulates deaths by region, sex and age, fits a penalised term with each group's deviation from it
# with mgcv, and writes the files deviations_*.csv. Run from the project's root.
suppressMessages(library(mgcv))
set.seed(11)
d <- expand.grid(
  region = letters[1:12], sex = c("female", "male"), smoker = c("no", "yes"), age = seq(40, 85, 5)
)
cell <- interaction(d$region, d$sex)
group <- interaction(d$sex, d$smoker)
by_region <- rnorm(12, 0, 0.25)[d$region] + rnorm(24, 0, 0.15)[cell] +
  rnorm(48, 0, 0.1)[interaction(d$region, group)]
bend <- 0.3 * sin((d$age - 40) / 9) + 0.15 * ifelse(d$sex == "male", sin(d$age / 5), cos(d$age / 6))
log_rate <- -9.5 + 0.085 * d$age + 0.4 * (d$sex == "male") + by_region + bend
d$exposure <- round(runif(nrow(d), 2000, 9000))
d$deaths <- rpois(nrow(d), d$exposure * exp(log_rate))
write.csv(d, "tests/r/deviations_data.csv", row.names = FALSE, quote = FALSE)

d$group <- group
d$ordered <- ordered(d$sex)
fit <- function(formula) {
  control <- gam.control(epsilon = 1e-9, newton = list(conv.tol = 1e-8))
  formula <- update(formula, . ~ . + offset(log(exposure)))
  gam(formula, poisson, d, method = "REML", control = control, knots = list(age = 40 + 9 * (-3:8)))
}
fits <- list(
  random = fit(deaths ~ sex + age + s(region, bs = "re") + s(region, by = sex, bs = "re")),
  two_factors = fit(deaths ~ sex + age + s(region, bs = "re") + s(region, by = group, bs = "re")),
  smooth = fit(deaths ~ sex + s(age, bs = "ps", k = 8) + s(age, by = sex, bs = "ps", k = 8)),
  baseline = fit(deaths ~ sex + s(age, bs = "ps", k = 8) + s(age, by = ordered, bs = "ps", k = 8))
)
rows <- seq(1, nrow(d), by = 19)
rates <- do.call(rbind, lapply(names(fits), function(name) {
  found <- predict(fits[[name]], se.fit = TRUE)
  linear <- found$fit - log(d$exposure)
  data.frame(
    model = name, k = signif(sum(fits[[name]]$edf), 8), deviance = signif(deviance(fits[[name]]), 10),
    row = rows - 1, linear = signif(linear[rows], 10), se = signif(found$se.fit[rows], 8)
  )
}))
write.csv(rates, "tests/r/deviations_fits.csv", row.names = FALSE, quote = FALSE)
