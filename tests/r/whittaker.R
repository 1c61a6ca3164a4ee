# Poisson Whittaker smoothing by mgcv, as a model with one coefficient per cell and a difference
# penalty. Run from the project's root: Rscript tests/r/whittaker.R
library(mgcv)
denmark <- read.csv("glmmort/datasets/denmark.csv")
penalty <- function(size, order) crossprod(diff(diag(size), differences = order))

fit <- function(case, rows, penalties, sp = NULL, method = "REML") {
  X <- diag(nrow(rows))
  # mgcv wants more rows than coefficients. Halving every row leaves the likelihood as it is.
  if (is.null(sp)) sp <- rep(-1, length(penalties))
  data <- list(y = c(rows$deaths %/% 2, rows$deaths - rows$deaths %/% 2), X = rbind(X, X),
               half = rep(log(rows$exposure / 2), 2))
  model <- gam(y ~ X - 1 + offset(half), data = data, family = poisson, method = method,
               paraPen = list(X = c(penalties, list(sp = sp))),
               control = gam.control(epsilon = 1e-12, newton = list(conv.tol = 1e-10)))
  used <- if (all(sp > 0)) sp else model$sp
  data.frame(case, age = rows$age, year = rows$year, log_rate = unname(coef(model)),
             se = sqrt(diag(model$Vp)), edf = sum(model$edf), smoothing = unname(used[1]),
             smoothing_period = unname(used[2]))
}

women <- denmark[denmark$sex == "female", ]
women <- women[order(women$age, women$year), ]
line <- women[women$year == 2010 & women$age >= 1 & women$age <= 70, ]
grid <- women[women$year >= 2003 & women$age >= 5 & women$age <= 24, ]
both <- function(orders) list(penalty(20, orders[1]) %x% diag(10), diag(20) %x% penalty(10, orders[2]))

results <- rbind(
  fit("line", line, list(penalty(70, 2)), 100),
  fit("line_order_3", line, list(penalty(70, 3)), 5000),
  fit("line_reml", line, list(penalty(70, 2))),
  fit("line_aic", line, list(penalty(70, 2)), method = "GCV.Cp"),
  fit("surface", grid, both(c(3, 2)), c(30, 200)),
  fit("surface_reml", grid, both(c(2, 1))),
  fit("surface_aic", grid, both(c(2, 1)), method = "GCV.Cp")
)
numeric <- sapply(results, is.double)
results[numeric] <- lapply(results[numeric], sprintf, fmt = "%.17g")
write.csv(results, "tests/r/whittaker.csv", row.names = FALSE, quote = FALSE)
