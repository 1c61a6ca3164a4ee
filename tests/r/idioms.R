# Formulas as R's users write them, fitted by glm, mgcv, glmmTMB and gnm.
# Writes idioms.csv. Run from the project's root.
suppressMessages({library(splines); library(mgcv); library(gnm); library(glmmTMB)})
set.seed(1)
d <- subset(read.csv("glmmort/datasets/denmark.csv"), age >= 60 & age <= 79 & year >= 2005)
d <- transform(d, sex = factor(sex), g = factor(letters[1 + age %% 3]), old = age > 70,
               male = as.numeric(sex == "male"), t = (year - 2008) / 4, age.c = age - 70,
               A = factor(age), P = factor(year), lives = round(exposure + deaths / 2))
d$survivors <- d$lives - d$deaths
d$`my age` <- d$age

linear <- c(
  "sex + age + I(age^2)", "I((age - 70)^2) + I(2^t)", "I(age^-0.5)", "I(-t^2 + t)",
  "sqrt(age^3)", "age + offset(t^2 / 10)", "(sex + g + age)^2", "(sex + g + age)^2 - g:age",
  "(sex + factor(year) + log(age))^2", "sex/age", "sex/g", "sex + g %in% sex", "sex + age - 1",
  "0 + sex + age", "-1 + factor(year) + age", "sex * log(age)", "sex:log(age)",
  "factor(year) + age", "as.factor(year) + age", "factor(g, levels = c('c', 'b', 'a'))",
  "relevel(g, ref = 'b')", "relevel(factor(year), ref = '2008')", "relevel(g, 2)", "ordered(year)",
  "C(g, sum)", "C(g, contr.helmert)", "C(g, base = 2)", "droplevels(g)", "interaction(sex, g)",
  "paste(sex, year)", "as.character(year)", "as.numeric(g)", "as.numeric(factor(age %/% 7))",
  "as.numeric(age > 65)", "as.integer(age / 7)", "as.logical(age %% 2)",
  "cut(age, c(59, 65, 70, Inf))", "cut(age, breaks = seq(60, 80, by = 5), right = FALSE)",
  "cut(age, quantile(age, c(0, 0.3, 1)), include.lowest = TRUE)", "cut(age, 4)",
  "scale(age)", "scale(age, scale = FALSE)", "0 + scale(age, center = 50, scale = 10)",
  "poly(age, 2)", "poly(year, 3) + age", "poly(age, degree = 5)", "sex * poly(t, 2, raw = TRUE)",
  "ns(age, df = 4)", "splines::ns(age, 3):sex", "ns(age, knots = c(65, 70))", "ns(age, knots = 70)",
  "ns(age, df = 3, Boundary.knots = c(62, 77))", "ns(age)", "0 + ns(age, 4, intercept = TRUE)",
  "bs(age, df = 5)", "bs(age, knots = c(65, 70), degree = 2)", "bs(age, knots = 70)",
  "0 + bs(age, df = 6, intercept = TRUE)", "bs(age, knots = 70, Boundary.knots = c(50, 90))",
  "log(age)", "log(age, 2)", "log(age, base = 10)", "exp(t) + log10(age) + log1p(t + 1)",
  "floor(age / 7) + ceiling(t)", "sin(2 * pi * age / 20)", "qlogis(age / 100) + plogis(t)",
  "pmin(age, 70) + pmax(age - 75, t, 0)", "I(age - mean(age)):male", "I(age / sd(age))",
  "I(age / max(age, na.rm = TRUE))", "ifelse(age > 70, age, 0)", "ifelse(!is.na(age), t, NA)",
  "I(old == TRUE)", "I(old == F)", "I(!old)", "I(!male)", "I(!age > 65)", "xor(old, male == 1)",
  "I(old | male)", "I(old | t)", "I(age > 65 & year < 2010)", "I(age == 60 | age == 61)",
  "I(age > 65 & male)", "I(old & year > 2008)", "I(male & old == 0)",
  "I((age > 65) + (age > 70))", "I((age > 65) - (year > 2008))", "I(age %% 2)",
  "I(3 * age %/% 7)", "I(age %in% c(60, 65))", "I(year %in% 2006:2008)", "I(age - 60L)",
  "I(-old * age)", "I(old & age %% 3)", "I(old | male / 1)", "as.double(age) + I(t / var(t))",
  "ifelse(age > 70, 'old', ifelse(age > 62, 'young', NA))", "factor(age %% 2, levels = c('1', '0'))",
  "d$age", "age.c + I(age.c^2)", "`my age`", "cbind(age, t)",
  "s(age, k = 6, bs = 'cr', fx = TRUE)"
)
penalised <- c(
  "sex + s(age, bs = 'ps', k = 8)", "sex + s(age, by = sex, bs = 'ps', k = 8)",
  "sex + s(age, bs = 'ps', k = 8, m = c(2, 1))", "sex + age + s(P, bs = 're')",
  "sex + age + s(P, g, bs = 're')", "sex + age + s(A, t, bs = 're')",
  "sex + te(age, year, bs = 'ps', k = c(6, 5), np = FALSE)"
)
mixed <- c("(1 | year)", "(1 | year:g)", "(1 | year/g)", "(0 + t | A)", "(t || A)")
products <- c("A + sex + Mult(A, P)", "A + sex + instances(Mult(A, P), 2)")

on_exposure <- function(right) as.formula(paste("deaths ~", right, "+ offset(log(exposure))"))
# Even knots from the least to the greatest value, as smooth() has.
even <- function(x, k) min(x) + diff(range(x)) / (k - 3) * (-3:k)
fit_gam <- function(right) {
  is_surface <- grepl("te(", right, fixed = TRUE)
  knots <- list(age = even(d$age, if (is_surface) 6 else 8), year = even(d$year, 5))
  gam(on_exposure(right), poisson, d, method = "REML", knots = if (grepl("ps", right)) knots)
}
fit_linear <- function(right)
  if (startsWith(right, "s(")) fit_gam(right) else glm(on_exposure(right), poisson, d)
# The deviance at the predicted effects. glmmTMB's REML integrates the fixed effects out too.
fit_mixed <- function(right) {
  fit <- glmmTMB(on_exposure(right), d, poisson, REML = TRUE)
  sum(poisson()$dev.resids(d$deaths, fitted(fit), 1))
}
fit_product <- function(right) gnm(on_exposure(right), family = poisson, data = d, verbose = FALSE)
rows <- function(kind, right, deviance)
  data.frame(kind = kind, formula = paste("deaths ~", right), deviance = deviance)
each <- function(rights, fit) sapply(rights, function(right) deviance(fit(right)))
mixed <- paste("sex + age +", mixed)
binomial_formulas <- paste(c("cbind(deaths, survivors)", "cbind(deaths, lives - deaths)"), "~ age")

write.csv(rbind(
  rows("linear", linear, each(linear, fit_linear)),
  rows("penalised", penalised, each(penalised, fit_gam)),
  rows("penalised", mixed, sapply(mixed, fit_mixed)),
  rows("product", products, each(products, fit_product)),
  data.frame(kind = "binomial", formula = binomial_formulas,
             deviance = each(binomial_formulas, function(x) glm(as.formula(x), binomial, d)))
), "tests/r/idioms.csv", row.names = FALSE)
