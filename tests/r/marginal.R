# Fits mixed models to simulated areas by maximum likelihood with glmmTMB, and by REML with mgcv.
# It writes the files marginal_*.csv. Run from the project's root.
suppressMessages({
  library(glmmTMB)
  library(mgcv)
})
set.seed(11)
d <- expand.grid(area = 1:15, age = seq(50, 85, 5), year = 2011:2018)
d$income <- round(rnorm(15), 2)[d$area]
d$z <- round(rnorm(nrow(d)), 2)
d$w <- 1 + d$year %% 3
d$group <- d$area %% 2 + 2 * (d$year %% 2)
d$exposure <- round(runif(nrow(d), 100, 500))
by_cohort <- as.numeric(arima.sim(list(ar = 0.7), 43, sd = 0.1))[d$year - d$age - 1925]
log_rate <- -9.5 + 0.085 * d$age + 0.15 * sin((d$age - 50) / 6) - 0.2 * d$income +
  rnorm(15, 0, 0.2)[d$area] + rnorm(8, 0, 0.1)[d$year - 2010] + rnorm(15, 0, 0.1)[d$area] * d$z
d$deaths <- rnbinom(nrow(d), mu = d$exposure * exp(log_rate + by_cohort), size = 15)
write.csv(d, "tests/r/marginal_data.csv", row.names = FALSE)

d <- transform(d, A = factor(area), P = factor(year), x = (age - 70) / 10, one = factor(1))
d$cohort <- factor(d$year - d$age, 1926:1968)
tmb <- function(terms, family = poisson, response = "deaths", offset = "log(exposure)", ...) {
  formula <- as.formula(paste(response, "~", terms, "+ offset(", offset, ")"))
  control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-12, iter.max = 1000, eval.max = 1000))
  suppressWarnings(do.call(glmmTMB, list(formula, data = d, family = family, control = control, ...)))
}
lives <- "cbind(deaths, exposure - deaths)"

# Ten cubic B-splines in age, split into a straight line and curves orthogonal to it, whose
# coefficients are independent under a penalty on second differences.
knots <- 50 + 5 * (-3:10)
ages <- seq(50, 85, 5)
differences <- diff(diag(10), differences = 2)
curves <- splines::splineDesign(knots, ages) %*% t(differences) %*% solve(tcrossprod(differences))
d$curves <- resid(lm(curves ~ ages))[match(d$age, ages), ]

fits <- list(
  one = tmb("x + (1 | A)"),
  covariate = tmb("x + income + (1 | A)"),
  constrained = tmb("x + (1 | A)", offset = "log(exposure) - 0.1 * income"),
  crossed = tmb("x + (1 | A) + (1 | P)"),
  slope = tmb("x + z + (1 | A) + (0 + z | A)"),
  ar = tmb("x + (1 | A) + ar1(0 + cohort | one)"),
  negative_binomial = tmb("x + (1 | A) + (1 | P)", nbinom2),
  binomial = tmb("x + (1 | A)", binomial, lives, "0 * x"),
  cloglog = tmb("x + (1 | A)", binomial("cloglog"), lives, "0 * x"),
  weighted = tmb("x + (1 | A)", weights = d$w),
  smooth = tmb("x + (1 | A) + diag(0 + curves | one)", map = list(theta = factor(c(1, rep(2, 8)))))
)
first_sd <- function(f) attr(VarCorr(f)$cond[[1]], "stddev")[[1]]
profiled <- function(f) {
  found <- TMB::tmbprofile(f$obj, match("theta", names(f$obj$par)), ystep = 0.05, ytol = 2.5, trace = FALSE)
  exp(confint(found))
}
limits <- sapply(fits, profiled)
totals <- data.frame(
  model = names(fits), llf = sapply(fits, function(f) -f$fit$objective),
  k = sapply(fits, function(f) length(f$fit$par)), sd = sapply(fits, first_sd),
  lower = limits[1, ], upper = limits[2, ]
)
totals$phi <- NA
totals["ar", "phi"] <- attr(VarCorr(fits$ar)$cond$one, "correlation")[1, 2]
write.csv(totals, "tests/r/marginal_fits.csv", row.names = FALSE)

restricted <- gam(
  deaths ~ s(age, bs = "ps", k = 10) + s(A, bs = "re") + s(P, bs = "re") + offset(log(exposure)),
  poisson, d, knots = list(age = knots), method = "REML", control = gam.control(scalePenalty = FALSE)
)
invisible(capture.output(components <- gam.vcomp(restricted, rescale = FALSE)))
write.csv(signif(components, 7), "tests/r/marginal_components.csv")
