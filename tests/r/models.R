# Fits the bundled data with gnm, glm, MASS, Epi and glmmTMB, and writes models_*.csv.
# Run from the project's root. The simulated portfolio is simulate_portfolio(8e6, seed=7).
suppressMessages({library(gnm); library(Epi); library(glmmTMB); library(MASS)})
set.seed(1)
out <- function(x, name) {
  numeric <- sapply(x, is.double)
  x[numeric] <- lapply(x[numeric], sprintf, fmt = "%.15g")
  write.csv(x, sprintf("tests/r/models_%s.csv", name), row.names = FALSE)
}
prepare <- function(d) transform(
  d, A = factor(age), P = factor(year), K = factor(year - age), z = age - mean(unique(age))
)
both <- prepare(subset(read.csv("glmmort/datasets/denmark.csv"), age >= 60 & age <= 89))
men <- droplevels(subset(both, sex == "male"))
lung <- prepare(read.csv("glmmort/datasets/lung_cancer.csv"))
portfolio <- prepare(read.csv("tests/r/portfolio.csv"))
portfolio$S <- relevel(factor(with(portfolio, ifelse(duration < 10, paste(age, duration, sep = ","), "u"))), "u")
portfolio$D <- factor(portfolio$duration)

fit <- function(formula, d, family = poisson, tries = 1) {
  formula <- update(formula, . ~ . + offset(log(exposure)))
  found <- replicate(tries, simplify = FALSE, suppressWarnings(
    gnm(formula, family = family, data = d, tolerance = 1e-9, iterMax = 1000, verbose = FALSE)
  ))
  found <- Filter(function(f) !is.null(f) && f$converged, found)
  found[[which.min(sapply(found, deviance))]]
}
linear <- function(formula, d) glm(update(formula, . ~ . + offset(log(exposure))), poisson, d)

# Estimates and errors under sum(beta) = 1 and sum(kappa) = 0, by the delta method.
identified <- function(f, d, others = character()) {
  a <- seq_len(nlevels(d$A)); b <- length(a) + a; k <- 2 * length(a) + seq_len(nlevels(d$P))
  raw <- ifelse(is.na(coef(f)), 0, coef(f))
  report <- function(p) c(
    p[a] + p[b] * mean(p[k]), p[b] / sum(p[b]), (p[k] - mean(p[k])) * sum(p[b]), p[-c(a, b, k)]
  )
  jacobian <- sapply(seq_along(raw), function(i) Im(report(raw + 1e-20i * (seq_along(raw) == i))) * 1e20)
  name <- c(sprintf("alpha[%s]", levels(d$A)), sprintf("beta[%s]", levels(d$A)),
            sprintf("kappa[%s]", levels(d$P)), others)
  data.frame(name, estimate = unname(report(raw)), se = sqrt(diag(jacobian %*% vcov(f) %*% t(jacobian))))
}

fits <- list(
  lee_carter = fit(deaths ~ -1 + A + Mult(A, P), men),
  lee_carter_sex = fit(deaths ~ -1 + A + Mult(A, P) + sex, both),
  two_factors = fit(deaths ~ -1 + A + instances(Mult(A, P), 2), men, tries = 3),
  select = fit(deaths ~ -1 + A + Mult(A, P) + S, portfolio),
  reduced_free = fit(deaths ~ -1 + A + Mult(A, D), portfolio),
  reduced_linear = linear(deaths ~ A * duration, portfolio),
  apc = linear(deaths ~ A + P + K, men),
  renshaw_haberman = fit(deaths ~ -1 + A + Mult(A, P) + K, men, tries = 10),
  m5 = linear(deaths ~ P + P:z, men),
  m6 = linear(deaths ~ P + P:z + K, men),
  m7 = linear(deaths ~ P + P:z + P:I(z^2) + K, men),
  m8 = linear(deaths ~ P + P:z + K:I(110 - age), men),
  plat = linear(deaths ~ A + P + P:z + P:pmax(-z, 0) + K, men)
)
out(data.frame(
  model = names(fits), k = sapply(fits, function(f) as.integer(f$rank)), deviance = sapply(fits, deviance),
  llf = sapply(fits, function(f) sum(dpois(f$y, fitted(f), log = TRUE)))
), "fits")
out(identified(fits$lee_carter, men), "lee_carter")
out(identified(fits$lee_carter_sex, both, "sex[T.male]"), "lee_carter_sex")
out(identified(fits$select, portfolio, sprintf("select[%s]", levels(portfolio$S)[-1])), "select")

# Epi's sequential fits: the product of the three effects it reports, for each row.
sequential <- function(parm) {
  f <- apc.fit(data.frame(A = lung$age, P = lung$year, D = lung$deaths, Y = lung$exposure),
               model = "factor", parm = parm, ref.p = 1968, ref.c = 1908, scale = 1, print.AOV = FALSE)
  at <- function(table, x) table[match(x, table[, 1]), 2]
  at(f$Age, lung$age) * at(f$Per, lung$year) * at(f$Coh, lung$year - lung$age)
}
ar <- glmmTMB(deaths ~ A + P + ar1(K + 0 | all), offset = log(exposure), family = poisson,
              data = transform(lung, all = factor(1)),
              control = glmmTMBControl(optCtrl = list(iter.max = 1000, eval.max = 1000)))
out(data.frame(sequential_apc = sequential("AP-C"), sequential_acp = sequential("AC-P"),
               autoregressive = fitted(ar) / lung$exposure), "lung_rates")
phi <- attr(VarCorr(ar)$cond$all, "correlation")[1, 2]
nb <- glm.nb(deaths ~ A + year + offset(log(exposure)), men, control = glm.control(1e-12, 100))
out(data.frame(
  name = c("phi", "sigma", "llf_marginal", "nb_dispersion", "nb_dispersion_se", "nb_llf", "nb_year", "nb_year_se"),
  value = c(phi, attr(VarCorr(ar)$cond$all, "stddev")[[1]] * sqrt(1 - phi^2), -ar$fit$objective,
            1 / nb$theta, nb$SE.theta / nb$theta^2, logLik(nb), coef(summary(nb))["year", 1:2])
), "scalars")
