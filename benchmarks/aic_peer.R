# Rscript aic_peer.R TERM FOLDER
# For each column of deaths.csv, prints mgcv's AIC with the term less that without it.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) read.csv(file.path(arguments[2], name))
rows <- as.list(read("rows.csv"))
base <- deaths ~ age + offset(log(exposure))
penalties <- NULL
if (arguments[1] == "select") {
  # mgcv has no surface that is zero in the ultimate years, so it is given our basis and penalties.
  rows$X <- as.matrix(read("basis.csv"))
  penalties <- list(X = lapply(list.files(arguments[2], "^penalty"), function(x) unname(as.matrix(read(x)))))
}
formula <- switch(arguments[1],
  random = update(base, . ~ . + s(area, bs = "re")),
  smooth = deaths ~ s(age, bs = "ps", k = 8) + offset(log(exposure)),
  select = update(base, . ~ . + X))
if (arguments[1] == "random") rows$area <- factor(rows$area)
for (deaths in read("deaths.csv")) {
  rows$deaths <- deaths
  larger <- gam(formula, poisson, rows, method = "REML", paraPen = penalties)
  cat(AIC(larger) - AIC(glm(base, poisson, rows)), "\n")
}
