# Fits one R peer to the tables that peers.py wrote. Writes its seconds, its peak GB, then its predictions.
arguments <- commandArgs(trailingOnly = TRUE)
method <- arguments[1]
se <- as.logical(arguments[2])
train <- read.csv("train.csv")
points <- read.csv("points.csv")
suppressMessages(library(if (method == "fdaPDE") "fdaPDE" else "mgcv", character.only = TRUE))

start <- proc.time()[["elapsed"]]
if (method == "fdaPDE") {
  mesh <- create.mesh.2D(as.matrix(read.csv("nodes.csv")), triangles = as.matrix(read.csv("triangles.csv")))
  fit <- smooth.FEM(
    as.matrix(train[c("x", "y")]), train$z, create.FEM.basis(mesh),
    covariates = if (ncol(train) > 3) as.matrix(train[-(1:3)]),
    lambda.selection.criterion = "newton_fd", DOF.evaluation = "stochastic", lambda.selection.lossfunction = "GCV"
  )
  predicted <- eval.FEM(fit$fit.FEM, as.matrix(points))
} else {
  if (method == "soap") {
    ring <- list(as.list(read.csv("ring.csv")))
    x <- train$x
    y <- train$y
    train <- train[inSide(ring, x, y), ]
    fit <- gam(z ~ s(x, y, bs = "so", k = 30, xt = list(bnd = ring, nmax = 300)), data = train, knots = read.csv("knots.csv"), method = "REML")
  } else {
    fit <- gam(z ~ s(x, y, k = min(200, nrow(train) - 10)), data = train, method = "REML")
  }
  predicted <- predict(fit, points, se.fit = se)
  if (se) predicted <- predicted$fit
}
seconds <- proc.time()[["elapsed"]] - start
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE))) / 1e6
write.csv(c(seconds, peak, as.vector(predicted)), "out.csv", row.names = FALSE)
