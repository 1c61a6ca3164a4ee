# Rscript peers.R MODEL DATA.csv REPEATS
# Prints the deviance, then the seconds of each fit with its standard errors.
# gnm gets its best settings: the largest factor eliminated, and starts from the log rates.
suppressMessages(library(gnm))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[2])

svd_start <- function(d) {
  logs <- log((tapply(d$deaths, d[c("A", "P")], sum) + 0.5) / tapply(d$exposure, d[c("A", "P")], sum))
  logs <- logs - rowMeans(logs, na.rm = TRUE)
  parts <- svd(replace(logs, is.na(logs), 0), 1, 1)
  c(parts$u, parts$d[1] * parts$v)
}
fit <- function(model) {
  d <- transform(rows, A = factor(age), P = factor(year), K = factor(year - age), o = log(exposure))
  start <- svd_start(d)
  product <- deaths ~ Mult(A, P) + offset(o)
  if (model == "select") {
    # One eliminated level for each age and duration holds alpha and the select effects.
    d$E <- interaction(d$A, d$duration, drop = TRUE)
  } else if (model == "select_by_age") {
    # The model as it is usually written, with only alpha eliminated.
    d$E <- d$A
    d$S <- relevel(factor(ifelse(d$duration < max(d$duration), paste(d$age, d$duration), "u")), "u")
    product <- update(product, . ~ . + S)
    start <- c(start, rep(0, nlevels(d$S) - 1))
  } else {
    d$E <- d$A
  }
  f <- gnm(product, eliminate = E, family = poisson, data = d, start = start, iterStart = 0, verbose = FALSE)
  if (model == "renshaw_haberman") {
    # From the Lee-Carter fit, as StMoMo advises.
    start <- c(coef(f), rep(0, nlevels(d$K) - 1))
    f <- gnm(update(product, . ~ . + K), eliminate = E, family = poisson, data = d,
             start = start, iterStart = 0, verbose = FALSE)
  }
  vcov(f, with.eliminate = TRUE)
  f
}
seconds <- numeric()
for (i in seq_len(as.integer(arguments[3]))) {
  began <- Sys.time()
  f <- suppressWarnings(fit(arguments[1]))
  seconds[i] <- as.numeric(Sys.time() - began, units = "secs")
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NaN kB"
peak <- as.numeric(gsub("VmHWM:|kB", "", grep("^VmHWM", status, value = TRUE))) / 1024
cat(sprintf("%.6f", deviance(f)), peak, seconds, "\n")
