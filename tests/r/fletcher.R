# Fletcher's scale from mgcv, on the simulated deaths of small areas. Writes fletcher.csv.
# Run from the project's root.
suppressMessages(library(mgcv))
d <- transform(read.csv("tests/r/penalties_data.csv"), w = 1 + area %% 3)
control <- gam.control(epsilon = 1e-10, scale.est = "fletcher")
counts <- deaths ~ age + year + offset(log(exposure))
fits <- list(
  poisson = gam(counts, quasipoisson, d, control = control),
  weighted = gam(counts, quasipoisson, d, weights = w, control = control),
  binomial = gam(cbind(deaths, exposure - deaths) ~ age + year, quasibinomial, d, control = control),
  negative_binomial = gam(counts, negbin(4), d, control = control)
)
# gam() fixes the negative binomial's scale at 1, so that one is the formula on mgcv's own fit.
by_formula <- function(fit) {
  mu <- fitted(fit)
  variance <- fit$family$variance(mu)
  slope <- fix.family.var(fit$family)$dvar(mu)
  pearson <- sum(fit$prior.weights * (fit$y - mu)^2 / variance) / df.residual(fit)
  pearson / (1 + mean(slope * (fit$y - mu) / variance))
}
scale <- sapply(fits, function(fit) if (fit$scale.estimated) fit$scale else by_formula(fit))
stopifnot(all.equal(scale, sapply(fits, by_formula), tolerance = 1e-6))
write.csv(data.frame(case = names(fits), scale), "tests/r/fletcher.csv", row.names = FALSE)
