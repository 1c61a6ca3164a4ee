# Times Epi's splitLexis and the aggregation of its pieces, the peer of glmmort.tabulate.
#
#   Rscript tabulate_peer.R RECORDS.csv [REPEATS] [CELLS.csv]
#
# RECORDS.csv has birth, issue, entry and exit in decimal years, died (0 or 1) and sex. Prints the
# seconds of each repeat, one a line; reading and writing are not timed.
#
# splitLexis builds matrices of breaks by rows and merges the other columns back in. It is fastest
# on batches of a few hundred lives of like age, with only the breaks they need, age first, and no
# columns but the times. rowsum on one integer key stands in for aggregate().
suppressMessages(library(Epi))

BATCH <- 500

split_batch <- function(records) {
  lexis <- with(records, Lexis(
    entry = list(year = entry, age = entry - birth, duration = entry - issue),
    exit = list(year = exit), entry.status = 0L, exit.status = as.integer(died), notes = FALSE
  ))
  for (scale in c("age", "duration", "year")) {
    breaks <- floor(min(lexis[[scale]])):ceiling(max(lexis[[scale]] + lexis$lex.dur))
    lexis <- splitLexis(lexis, breaks, scale)
  }
  band <- function(scale) floor(lexis[[scale]] + lexis$lex.dur / 2)
  key <- as.integer(records$sex)[lexis$lex.id] * 10000 + band("year")
  cbind((key * 200 + band("age")) * 200 + band("duration"), lexis$lex.Xst, lexis$lex.dur)
}

tabulate_epi <- function(records) {
  records$sex <- factor(records$sex)
  records <- records[order(records$entry - records$birth), ]
  batches <- split(records, (seq_len(nrow(records)) - 1) %/% BATCH)
  pieces <- do.call(rbind, lapply(batches, split_batch))
  sums <- rowsum(pieces[, 2:3], as.integer(pieces[, 1]))
  key <- as.integer(rownames(sums))
  data.frame(
    sex = levels(records$sex)[key %/% 400000000L], age = key %/% 200L %% 200L,
    year = key %/% 40000L %% 10000L, duration = key %% 200L + 1L,
    deaths = sums[, 1], exposure = sums[, 2], row.names = NULL
  )
}

arguments <- commandArgs(trailingOnly = TRUE)
if (!length(arguments)) stop("usage: Rscript tabulate_peer.R RECORDS.csv [REPEATS] [CELLS.csv]")
records <- read.csv(arguments[1], colClasses = c(sex = "character"))
for (i in seq_len(if (length(arguments) > 1) as.integer(arguments[2]) else 1)) {
  cat(system.time(cells <- tabulate_epi(records))[["elapsed"]], "\n")
}
if (length(arguments) > 2) write.csv(cells, arguments[3], row.names = FALSE)
