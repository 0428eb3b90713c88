# mgcv's held-out predictions, for surveys.py: Rscript surveys.R TABLE FAMILY K OUTPUT
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
hauls <- read.csv(arguments[1])
size <- as.integer(arguments[3])
prediction <- rep(NA, nrow(hauls))
for (fold in unique(hauls$fold)) {
  held <- hauls$fold == fold
  family <- if (arguments[2] == "tweedie") tw() else nb()
  model <- gam(z ~ s(depth) + s(x, y, k = size) + offset(effort),
               data = hauls[!held, ], family = family, method = "REML")
  prediction[held] <- predict(model, hauls[held, ], type = "response")
}
write.csv(data.frame(prediction), arguments[4], row.names = FALSE)
