# Writes the bundled data from R's Epi package. Run from the project's root.
library(Epi)

data(M.dk)
denmark <- with(M.dk, data.frame(
  sex = c("male", "female")[sex], age = A, year = P, deaths = D, exposure = round(Y, 4)
))
denmark <- denmark[order(denmark$sex, denmark$year, denmark$age), ]
write.csv(denmark, "glmmort/datasets/denmark.csv", row.names = FALSE, quote = FALSE)

# Each five-year square is the sum of its two Lexis triangles.
data(lungDK)
lung <- aggregate(cbind(deaths = D, exposure = Y) ~ A5 + P5, lungDK, sum)
names(lung)[1:2] <- c("age", "year")
lung$exposure <- round(lung$exposure, 4)
write.csv(lung, "glmmort/datasets/lung_cancer.csv", row.names = FALSE, quote = FALSE)
