# Simulates the cohort in full_cox.json, and stores what R's survival and cmprsk make of it.
# Run from this folder: Rscript full_cox.R
# Debian packages: r-cran-survival, r-cran-cmprsk and r-cran-jsonlite.
suppressMessages({
  library(survival)
  library(cmprsk)
})
set.seed(1)
rows <- 160
times <- c(1, 3, 6)

# Times are in halves, so they tie, and events tie with censorings.
x <- round(rnorm(rows, 50, 10), 1)
arm <- sample(c("a", "b", "c"), rows, TRUE)
site <- sample(c("north", "south"), rows, TRUE)
family <- sample(40, rows, TRUE)
frailty <- rgamma(40, 2, 2)[family]
first <- rexp(rows, 0.15 * frailty * exp(0.05 * (x - 50) + 0.5 * (arm == "b") + 0.6 * (site == "south")))
second <- rexp(rows, 0.07 * exp(-0.03 * (x - 50)))
ended <- ceiling(2 * pmin(first, second)) / 2
censored <- sample(2:24, rows, TRUE) / 2
time <- pmin(ended, censored)
cause <- ifelse(ended > censored, 0, ifelse(first < second, 1, 2))
cohort <- data.frame(
  x, arm, site, family, time, cause,
  event = as.integer(cause > 0),
  entry = pmin(sample(0:2, rows, TRUE) / 2, time - 0.5),
  count = sample(1:3, rows, TRUE),
  weight = round(runif(rows, 0.3, 3), 2)
)
patients <- data.frame(x = c(42, 63), arm = c("a", "b"), site = c("north", "south"))

wald <- function(fit) list(coefficients = unname(coef(fit)), errors = sqrt(diag(vcov(fit), names = FALSE)))
curves <- function(fit, ...) {
  each <- lapply(1:2, function(row) {
    summary(survfit(fit, patients[row, ], conf.type = "log-log", ...), times = times, extend = TRUE)
  })
  sapply(c("surv", "lower", "upper"), function(name) t(sapply(each, `[[`, name)), simplify = FALSE)
}
tests <- function(fit) {
  sapply(c("km", "rank", "identity", "log"), function(name) unname(cox.zph(fit, name)$table), simplify = FALSE)
}

values <- list()
for (ties in c("breslow", "efron")) {
  plain <- coxph(Surv(time, event) ~ x + arm, cohort, ties = ties)
  layered <- coxph(Surv(entry, time, event) ~ x + arm + strata(site), cohort, ties = ties)
  counted <- coxph(Surv(time, event) ~ x + arm + strata(site), cohort, weights = count, ties = ties)
  sampled <- coxph(Surv(time, event) ~ x + arm, cohort, weights = weight, ties = ties, robust = TRUE)
  clustered <- coxph(Surv(time, event) ~ x + arm, cohort, cluster = family, ties = ties)
  frail <- function(variance) {
    coxph(
      Surv(entry, time, event) ~ x + arm + strata(site) + frailty(family, theta = variance, sparse = FALSE),
      cohort,
      ties = ties
    )
  }
  marginal <- function(variance) frail(variance)$history[[1]]$c.loglik
  variance <- optimize(marginal, c(0.01, 2), maximum = TRUE, tol = 1e-6)$maximum
  best <- wald(frail(variance))
  values[[ties]] <- list(
    plain = c(wald(plain), curves(plain), list(tests = tests(plain), given = curves(plain, start.time = 0.75))),
    layered = c(wald(layered), curves(layered), list(tests = tests(layered))),
    counted = c(wald(counted)["coefficients"], curves(counted)["surv"]),
    sampled = c(wald(sampled), curves(sampled)["surv"]),
    clustered = c(wald(clustered), curves(clustered)),
    frailty = c(lapply(best, head, 3), list(variance = variance, frailties = exp(best$coefficients[-(1:3)])))
  )
}

design <- model.matrix(~ x + arm, cohort)[, -1]
values$fine_gray <- lapply(1:2, function(code) {
  fit <- crr(time, cause, design, failcode = code, gtol = 1e-12)
  predicted <- predict(fit, rbind(c(42, 0, 0), c(63, 1, 0)))
  list(
    coefficients = unname(fit$coef),
    errors = sqrt(diag(fit$var)),
    incidence = t(predicted[findInterval(times, predicted[, 1]), -1])
  )
})

stored <- list(survival = format(packageVersion("survival")), cohort = as.list(cohort), values = values)
writeLines(jsonlite::toJSON(stored, digits = I(8), auto_unbox = TRUE), "full_cox.json")
