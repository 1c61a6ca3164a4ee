# Diagnostics, sandwiches and margins by glm, gnm, mgcv and sandwich, on the bundled data.
# Writes regression_rows.csv and regression_scalars.csv. Run from the project's root.
suppressMessages({library(gnm); library(mgcv); library(sandwich)})
set.seed(1)
d <- subset(read.csv("glmmort/datasets/denmark.csv"), age >= 70 & age <= 84 & year >= 2001)
d <- transform(d, sex = factor(sex), A = factor(age), P = factor(year), t = year - 2006,
               lives = round(exposure + deaths / 2), f = 1 + age %% 3)
tight <- list(tolerance = 1e-11, verbose = FALSE)
product <- function(formula, data = d, family = poisson)
  do.call(gnm, c(list(formula, data = data, family = family), tight))
curve <- function(formula)
  gam(formula, poisson, d, method = "REML", knots = list(age = 70 + 14 / 7 * (-3:10)))
fits <- list(
  linear = glm(deaths ~ sex * age + t + offset(log(exposure)), poisson, d, epsilon = 1e-12),
  product = product(deaths ~ A + Mult(A, P) + sex + offset(log(exposure))),
  cloglog = product(cbind(deaths, lives - deaths) ~ A + Mult(A, P) + sex, family = binomial("cloglog")),
  smooth = curve(deaths ~ sex + t + s(age, bs = "ps", k = 10) + offset(log(exposure)))
)
rows <- do.call(rbind, lapply(names(fits), function(name) {
  m <- fits[[name]]
  hat <- if (name == "smooth") m$hat else hatvalues(m)
  cooks <- if (name == "smooth") residuals(m, "pearson")^2 * hat / (1 - hat)^2 / sum(m$edf) else cooks.distance(m)
  data.frame(model = name, row = seq_len(nrow(d)) - 1, hat, cooks,
             studentised = residuals(m, "pearson") / sqrt(1 - hat))[seq(1, nrow(d), 7), ]
}))
write.csv(format(rows, digits = 11, trim = TRUE), "tests/r/regression_rows.csv", row.names = FALSE, quote = FALSE)

out <- list()
error <- function(V) sqrt(V["sexmale", "sexmale"])
for (type in c("HC1", "HC2", "HC3")) out[[paste("linear", type)]] <- error(vcovHC(fits$linear, type))
# The product's sandwiches are those of the linear model that has its Jacobian.
m <- fits$product
X <- model.matrix(m)
X <- X[, qr(X, tol = 1e-7)$pivot[seq_len(m$rank)]]
tangent <- glm(d$deaths ~ 0 + X, poisson, offset = log(fitted(m)), epsilon = 1e-12)
names(tangent$coefficients) <- colnames(X)
for (type in c("HC1", "HC3")) out[[paste("product", type)]] <- sqrt(diag(vcovHC(tangent, type)))[colnames(X) == "sexmale"]
two <- vcovCL(tangent, cluster = d[c("age", "year")], type = "HC1", multi0 = FALSE)
out[["product two-way"]] <- sqrt(diag(two)[colnames(X) == "sexmale"])

pooled <- product(deaths ~ A + Mult(A, P) + offset(log(exposure)))
scaled <- lapply(list(pooled, m), function(x) product(formula(x), family = quasipoisson))
out[["product F"]] <- anova(scaled[[1]], scaled[[2]], test = "F")$F[2]
out[["product aic without sex"]] <- AIC(pooled)
out[["product fixed deviance"]] <- deviance(product(deaths ~ A + Mult(A, P) + offset(log(exposure) + 0.4 * (sex == "male"))))
repeated <- product(formula(m), d[rep(seq_len(nrow(d)), d$f), ], quasipoisson)
out[["product repeated se"]] <- error(vcov(repeated))
out[["cloglog deviance"]] <- deviance(fits$cloglog)
out[["cloglog se"]] <- error(vcov(fits$cloglog))
less <- curve(deaths ~ sex + s(age, bs = "ps", k = 10) + offset(log(exposure)))
out[["smooth aic without t"]] <- -2 * as.numeric(logLik(less)) + 2 * sum(less$edf)
out[["smooth fixed deviance"]] <- deviance(curve(deaths ~ sex + s(age, bs = "ps", k = 10) + offset(log(exposure) - 0.02 * t)))

# A function of the parameters, and its standard error by central differences.
delta <- function(name, f, b, V) {
  g <- sapply(seq_along(b), function(j) (f(replace(b, j, b[j] + 1e-6)) - f(replace(b, j, b[j] - 1e-6))) / 2e-6)
  out[[name]] <<- f(b)
  out[[paste(name, "se")]] <<- sqrt(drop(g %*% V %*% g))
}
s <- fits$smooth
rates <- function(new) { X <- predict(s, new, type = "lpmatrix"); function(b) exp(drop(X %*% b)) }
older <- rates(transform(d, age = age + 1e-4)); younger <- rates(transform(d, age = age - 1e-4))
men <- rates(transform(d, sex = factor("male", levels(sex))))
delta("smooth margin of age", function(b) mean(older(b) - younger(b)) / 2e-4, coef(s), vcov(s))
delta("smooth men", function(b) weighted.mean(men(b), d$exposure), coef(s), vcov(s))
b <- coef(m)
rate <- function(b, male) {
  pick <- function(pattern) b[grep(pattern, names(b))]
  exp(b[1] + c(0, pick("^A"))[d$A] + pick("^Mult.*[.]A")[d$A] * pick("^Mult.*[.]P")[d$P] + male * b["sexmale"])
}
delta("product margin of sex", function(b) mean(rate(b, d$sex == "male")) * b[["sexmale"]], b, vcov(m))
delta("product men", function(b) weighted.mean(rate(b, 1), d$exposure), b, vcov(m))
write.csv(data.frame(name = names(out), value = format(sapply(out, unname), digits = 11, trim = TRUE)),
          "tests/r/regression_scalars.csv", row.names = FALSE, quote = FALSE)
