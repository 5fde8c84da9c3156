# Writes real data, and R's answers on it, into the folder that it is given.
suppressMessages({library(survival); library(glmnet)})
setwd(commandArgs(trailingOnly = TRUE)[1])
save <- function(name, values) write.table(format(values, digits = 17), name, quote = FALSE, row.names = FALSE, col.names = FALSE)
mgus <- na.omit(mgus2)
sets <- list(
  cgd = with(cgd, data.frame(
    entry = tstart %/% 7, time = tstop %/% 7, event = status, stratum = hos.cat,
    a = 1 * (treat == "placebo"), b = age, c = height, d = steroids
  )),
  mgus = with(mgus, data.frame(
    entry = age, time = age + ceiling(futime / 12), event = death, stratum = sex,
    a = hgb, b = creat, c = mspike, d = dxyr
  ))
)
for (name in names(sets)) {
  data <- subset(sets[[name]], entry < time)
  data$weight <- (1 + seq_len(nrow(data)) %% 4) / 2
  write.csv(data, paste0(name, ".csv"), row.names = FALSE)
  times <- quantile(data$time, c(0.2, 0.5, 0.8), type = 1)
  save(paste(name, "times"), times)
  x <- as.matrix(data[c("a", "b", "c", "d")])
  for (has_strata in 0:1) for (has_entry in 0:1) for (has_weights in 0:1) {
    # Times are whole, so the half changes no risk set. Without it, glmnet takes entries too early.
    y <- with(data, if (has_entry) Surv(entry + 0.5, time, event) else Surv(time, event))
    w <- if (has_weights) data$weight else rep(1, nrow(data))
    case <- paste(name, has_strata, has_entry, has_weights)
    for (ties in c("efron", "breslow")) {
      formula <- if (has_strata) y ~ a + b + c + d + strata(stratum) else y ~ a + b + c + d
      model <- coxph(formula, data, w, ties = ties, robust = FALSE, eps = 1e-12, toler.chol = 1e-14)
      curves <- sapply(1:6 * 30, function(row) summary(survfit(model, data[row, ]), times, extend = TRUE)$surv)
      save(paste(case, ties), c(coef(model), model$concordance["concordance"], curves))
    }
    if (name != "cgd") next  # glmnet 4.1 does not converge on the other with entry times
    # A row that enters after its stratum's last event is in no risk set, but glmnet 4.1 counts it.
    last <- ave(data$time * data$event, if (has_strata) data$stratum else w > 0, FUN = max)
    kept <- !has_entry | data$entry < last
    glmnet.control(fdev = 0, devmax = 1, epsnr = 1e-10, mxitnr = 1000)
    lasso <- do.call(glmnet, c(
      list(x[kept, ], if (has_strata) stratifySurv(y[kept], data$stratum[kept]) else y[kept], "cox", w[kept]),
      list(lambda = c(0.1, 0.02) * sum(w) / sum(w[kept]), standardize = FALSE, thresh = 1e-14),
      if (packageVersion("glmnet") >= "5") list(cox.ties = "breslow")
    ))
    save(paste(case, "glmnet"), as.numeric(lasso$beta[, 2]))
  }
}
