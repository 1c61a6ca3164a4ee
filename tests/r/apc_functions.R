# Epi's age, period and cohort functions of the bundled lung cancer table, with Holford's drift in
# the cohorts and in the periods. Writes apc_functions.csv. Run from the project's root.
suppressMessages(library(Epi))
d <- read.csv("glmmort/datasets/lung_cancer.csv")
cells <- data.frame(A = d$age, P = d$year, D = d$deaths, Y = d$exposure)
fits <- list(
  cohort = apc.fit(cells, model = "factor", parm = "ACP", dr.extr = "Holford", ref.c = 1903, print.AOV = FALSE),
  period = apc.fit(cells, model = "factor", parm = "APC", dr.extr = "Holford", ref.p = 1968, print.AOV = FALSE)
)
rows <- list()
for (drift in names(fits)) {
  effects <- list(age = fits[[drift]]$Age, period = fits[[drift]]$Per, cohort = fits[[drift]]$Coh)
  for (effect in names(effects)) {
    values <- setNames(data.frame(effects[[effect]]), c("level", "estimate", "lower", "upper"))
    rows[[length(rows) + 1]] <- cbind(drift, effect, signif(values, 10))
  }
}
write.csv(do.call(rbind, rows), "tests/r/apc_functions.csv", row.names = FALSE)
