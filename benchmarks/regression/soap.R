# Fits mgcv's soap film to each data set in a folder. Run by soap.py.
suppressMessages(library(mgcv))
folder <- commandArgs(trailingOnly = TRUE)[1]
table_of <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
rings <- table_of("rings")
knots <- table_of("knots")
is_known <- "f" %in% names(rings)
boundary <- unname(lapply(split(rings[names(rings) != "ring"], rings$ring), as.list))
basis <- list(bnd = boundary)
formula <- if (is_known) y ~ s(v, w, bs = "so", xt = basis) - 1 else y ~ s(v, w, k = 30, bs = "so", xt = basis)
data <- table_of("data")
grid <- table_of("grid")
results <- lapply(split(data, data$set), function(own) {
  predicted <- predict(gam(formula, data = own, knots = knots, method = "REML"), grid, se.fit = TRUE, block.size = -1)
  data.frame(mean = as.vector(predicted$fit), deviation = as.vector(predicted$se.fit))
})
write.csv(do.call(rbind, results), file.path(folder, "results.csv"), row.names = FALSE, na = "nan")
