# Laws fitted to Danish men in 2000, written without reference to glmmort's code.
# Run from this folder: Rscript laws.R
# Rates are integrated by integrate(); errors come from the expected information.
all <- read.csv("../../glmmort/datasets/denmark.csv")
year <- all[all$year == 2000, ]
men <- year[year$sex == "male" & year$age < 99, ]

central <- function(S, lower, upper) mapply(function(x, y) {
  lived <- integrate(function(t) S(t) / S(x), x, min(y, 130), rel.tol = 1e-12)$value
  (if (is.finite(y)) 1 - S(y) / S(x) else 1) / lived
}, lower, upper)

# Fisher scoring on the logs of the parameters, with central differences.
fit <- function(case, rate, start, deaths, exposure) {
  u <- log(start)
  eta <- function(u) log(rate(as.list(exp(u))))
  for (i in 1:200) {
    J <- sapply(seq_along(u), function(j) {
      h <- replace(0 * u, j, 1e-5)
      (eta(u + h) - eta(u - h)) / 2e-5
    })
    mu <- exposure * exp(eta(u))
    V <- solve(crossprod(J, mu * J))
    step <- drop(V %*% crossprod(J, deaths - mu))
    u <- u + step / max(2, 4 * abs(step))
    if (max(abs(step)) < 1e-7) break
  }
  stopifnot(i < 200)
  data.frame(case, name = names(u), estimate = exp(u), se = exp(u) * sqrt(diag(V)),
             llf = sum(dpois(deaths, mu, log = TRUE)))
}

carriere <- function(p) central(function(x) with(p,
  rho1 * exp(-(x / m1)^(m1 / sigma1)) + rho2 * (1 - exp(-(x / m2)^(-m2 / sigma2))) +
    (1 - rho1 - rho2) * exp(exp(-m3 / sigma3) - exp((x - m3) / sigma3))), men$age, men$age + 1)
siler <- function(p) central(function(x) with(p,
  exp(-a1 / b1 * (1 - exp(-b1 * x)) - a2 * x - a3 / b3 * (exp(b3 * x) - 1))), men$age, men$age + 1)
heligman <- function(p) with(p, {
  x <- men$age
  log1p(A^((x + B)^C) + ifelse(x > 0, D * exp(-E * log(x / F)^2), 0) + G * H^x)
})

# Both sexes in five-year groups to 85+, with a proportional hazard for men.
adults <- year[year$age >= 20, ]
adults$age <- pmin(adults$age %/% 5 * 5, 85)
groups <- aggregate(cbind(deaths, exposure) ~ age + sex, adults, sum)
makeham <- function(p) mapply(function(x, sex) central(function(t) with(p,
  exp(-(if (sex == "male") ratio else 1) * (c * t + a / b * (exp(b * t) - 1)))),
  x, if (x == 85) Inf else x + 5), groups$age, groups$sex)

out <- rbind(
  fit("carriere", carriere, c(rho1 = 0.007, m1 = 0.1, sigma1 = 0.4, rho2 = 0.007, m2 = 20,
                              sigma2 = 4, m3 = 81, sigma3 = 10), men$deaths, men$exposure),
  fit("siler", siler, c(a1 = 0.02, b1 = 4, a2 = 2e-4, a3 = 4e-5, b3 = 0.095),
      men$deaths, men$exposure),
  fit("heligman_pollard", heligman, c(A = 3e-4, B = 0.006, C = 0.09, D = 6e-4, E = 11, F = 20,
                                      G = 3.6e-5, H = 1.1), men$deaths, men$exposure),
  fit("grouped_makeham", makeham, c(a = 2e-5, b = 0.1, c = 2e-4, ratio = 1.5),
      groups$deaths, groups$exposure)
)
out[3:5] <- lapply(out[3:5], sprintf, fmt = "%.17g")
write.csv(out, "laws.csv", row.names = FALSE, quote = FALSE)
