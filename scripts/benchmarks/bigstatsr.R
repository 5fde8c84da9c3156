# bigstatsr's path on a byte for each genotype. It prints the seconds of the path alone.
# Its public function fits K paths and averages them, so this calls what that does for one.
# That gives only the model of least validation loss, which on training rows is the last.
suppressMessages(library(bigstatsr))
options(bigstatsr.check.parallel.blas = FALSE)  # its path does not use BLAS
words <- commandArgs(trailingOnly = TRUE)
within <- function(name) file.path(words[1], name)
numbers <- function(name) readBin(within(name), "double", file.size(within(name)) / 8)
y <- numbers("y.bin")
n <- length(y)
p <- length(readLines(within("race.bim")))

if (!file.exists(within("race.rds"))) {
  X <- FBM.code256(n, p, code = c(2, NA, 1, 0, rep(NA, 252)), backingfile = within("race"))
  bed <- file(within("race.bed"), "rb")
  readBin(bed, "raw", 3)
  for (own in split(seq_len(p), (seq_len(p) - 1) %/% 500)) {
    bytes <- as.integer(readBin(bed, "raw", length(own) * ceiling(n / 4)))
    codes <- rbind(bytes %% 4L, bytes %/% 4L %% 4L, bytes %/% 16L %% 4L, bytes %/% 64L)
    X[, own] <- matrix(as.raw(codes), ncol = length(own))[seq_len(n), ]
  }
  close(bed)
  X$save()
}
X <- big_attach(within("race.rds"))
invisible(big_prodVec(X, rep(1, p)))

seconds <- system.time({
  stats <- big_colstats(X, ncores = as.integer(words[3]))
  center <- stats$sum / n
  scale <- sqrt(stats$var * (n - 1) / n)
  centred <- y - mean(y)
  resid <- big_cprodVec(X, centred, ncores = as.integer(words[3])) / (n * scale)
  seen <- seq_len(n %/% 10)
  found <- bigstatsr:::COPY_cdfit_gaussian_hsr(
    X, centred, seq_len(n), seq_len(p), matrix(0, n, 0), numbers("lams.bin") / n, center, scale,
    1 / scale, resid, 1, as.numeric(words[2]), 100000L, p, seen, matrix(0, length(seen), 0),
    centred[seen], 1000L, 1000L
  )
})[["elapsed"]]
writeBin(as.numeric(found[[1]] / scale), within("x.bin"))
cat(seconds, "\n")
