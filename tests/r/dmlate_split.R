# Splits Epi's DMlate by age, calendar year and years since diagnosis with splitLexis.
#
#   Rscript tests/r/dmlate_split.R [RECORDS] [FOLDER]
#
# From the project's root and without arguments, writes the committed sample of 120 records.
# DMlate is a random sample of the Danish National Diabetes Register with perturbed dates, from the
# R package Epi 2.47 (Carstensen, Plummer, Laara and Hills).
suppressMessages(library(Epi))
data(DMlate)

arguments <- commandArgs(trailingOnly = TRUE)
lives <- head(DMlate, if (length(arguments) > 0) as.integer(arguments[1]) else 120)
folder <- if (length(arguments) > 1) arguments[2] else "tests/r"
lives <- with(lives, data.frame(sex, dobth, dodm, dox, died = as.integer(!is.na(dodth))))

split_lives <- function(lives) {
  lexis <- with(lives, Lexis(
    entry = list(year = dodm, age = dodm - dobth, duration = 0), exit = list(year = dox),
    entry.status = 0L, exit.status = died, data = data.frame(sex), notes = FALSE
  ))
  lexis <- splitLexis(lexis, 0:120, "age")
  lexis <- splitLexis(lexis, 1995:2010, "year")
  lexis <- splitLexis(lexis, 0:16, "duration")
  # A piece's start can round to just below its break, so its middle tells its band.
  band <- function(scale) floor(lexis[[scale]] + lexis$lex.dur / 2)
  data.frame(
    sex = lexis$sex, age = band("age"), year = band("year"), duration = band("duration") + 1,
    deaths = lexis$lex.Xst, exposure = lexis$lex.dur
  )
}

# splitLexis is quicker on small batches.
pieces <- do.call(rbind, unname(lapply(split(lives, seq_len(nrow(lives)) %/% 500), split_lives)))
key <- with(pieces, as.integer(((as.integer(sex) * 1e4 + year) * 200 + age) * 20 + duration))
cells <- cbind(pieces[match(sort(unique(key)), key), 1:4], rowsum(pieces[5:6], key))

save_exactly <- function(frame, name) {
  frame[] <- lapply(frame, function(x) if (is.double(x)) sprintf("%.17g", x) else x)
  write.csv(frame, file.path(folder, name), row.names = FALSE, quote = FALSE)
}
save_exactly(lives, "dmlate_records.csv")
save_exactly(cells, "dmlate_cells.csv")
