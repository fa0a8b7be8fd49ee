# Times an installed RobustGaSP on the arrays that peers.py left in a folder.
folder <- commandArgs(trailingOnly = TRUE)[1]
starts <- as.integer(commandArgs(trailingOnly = TRUE)[2])
suppressMessages(library(RobustGaSP))
read_array <- function(name) {
  values <- readBin(file.path(folder, name), "double", file.size(file.path(folder, name)) / 8)
  matrix(values[-(1:2)], values[1], values[2], byrow = TRUE)
}
x <- read_array("x"); y <- read_array("y"); x_new <- read_array("x_new")
h <- read_array("h"); h_new <- read_array("h_new"); nugget <- read_array("nugget")[1] > 0

sink(nullfile())
estimator <- if (ncol(y) == 1) rgasp else ppgasp
fitting <- system.time(model <- estimator(x, y, trend = h, nugget.est = nugget, num_initial_values = starts))[["elapsed"]]
predicting <- numeric(3)
for (i in 1:3) predicting[i] <- system.time(result <- predict(model, x_new, testing_trend = h_new))[["elapsed"]]
sink()
writeBin(c(fitting, median(predicting), model@nugget, 1 / model@beta_hat), file.path(folder, "summary"))
writeBin(c(t(result$mean), t(result$sd), t(result$upper95)), file.path(folder, "prediction"))
