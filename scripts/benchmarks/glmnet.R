# Fits one path for each threshold on standard input. The arrays are in the folder that it is given.
suppressMessages(library(glmnet))
words <- commandArgs(trailingOnly = TRUE)
folder <- words[1]
read <- function(name, kind = "double") {
  path <- file.path(folder, name)
  if (file.exists(path)) readBin(path, kind, file.size(path))
}
b <- read("b")
offsets <- read("indptr", "integer")
A <- if (is.null(offsets)) matrix(read("data"), length(b)) else {
  shape <- c(length(b), length(offsets) - 1L)
  new("dgCMatrix", i = read("indices", "integer"), p = offsets, x = read("data"), Dim = shape)
}
y <- switch(words[2], multinomial = factor(b), cox = cbind(time = b, status = read("event")), b)
if (length(strata <- read("strata"))) y <- stratifySurv(survival::Surv(b, read("event")), strata)
ties <- if (words[2] == "cox") list(cox.ties = words[4])  # from glmnet 5.0 on
family <- switch(words[2], square = "gaussian", words[2])
offset <- read("offset")
glmnet.control(fdev = 0, devmax = 1)
cat(format(packageVersion("glmnet")), "\n")
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  tol <- as.numeric(line)
  glmnet.control(epsnr = min(tol, 1e-6), mxitnr = 1000)
  fit <- suppressWarnings(do.call(glmnet, c(ties, list(
    A, y, family, offset = offset, lambda = read("lams") / length(b), standardize = FALSE,
    thresh = tol, maxit = 1e9, type.multinomial = words[3]
  ))))
  x <- if (is.list(fit$beta)) do.call(rbind, fit$beta) else fit$beta
  x <- Matrix::summary(as(x, "CsparseMatrix"))
  writeBin(as.double(c(x$i - 1, x$j - 1, x$x)), file.path(folder, "x"))
  cat(length(fit$lambda), "\n")
  flush(stdout())
}
