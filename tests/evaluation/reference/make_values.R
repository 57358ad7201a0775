# Simulates the cohorts in values.json, and stores what R's survival and riskRegression make of them.
# Run from this folder: Rscript make_values.R
# Debian packages: r-cran-survival, r-cran-riskregression and r-cran-jsonlite.
suppressMessages({
  library(survival)
  library(riskRegression)
  library(prodlim)
})
set.seed(1)
horizons <- c(3, 6)

# Times are in halves, so they tie, and events tie with censorings. The horizons are among them.
cohort <- function(rows, shift) {
  x <- round(rnorm(rows, shift), 2)
  arm <- sample(c("a", "b", "c"), rows, TRUE)
  first <- rexp(rows, 0.12 * exp(0.6 * x + 0.5 * (arm == "b")))
  second <- rexp(rows, 0.06 * exp(-0.3 * x))
  ended <- ceiling(2 * pmin(first, second)) / 2
  censored <- sample(2:24, rows, TRUE) / 2
  time <- pmin(ended, censored)
  cause <- ifelse(ended > censored, 0, ifelse(first < second, 1, 2))
  data.frame(
    x, arm, time, cause,
    event = as.integer(cause > 0),
    entry = pmin(sample(0:4, rows, TRUE) / 2, time - 0.5),
    count = sample(1:3, rows, TRUE),
    weight = round(runif(rows, 0.3, 3), 2),
    family = sample(rows / 3, rows, TRUE)
  )
}
train <- cohort(240, 0)
test <- cohort(240, 0.3)

ratios <- function(fit) list(log_ratio = unname(coef(fit)), standard_error = unname(sqrt(diag(vcov(fit)))))
cox <- function(formula, data = train, ...) coxph(formula, data, ties = "breslow", x = TRUE, ...)
plain <- cox(Surv(time, event) ~ x + arm)
counted <- train[rep(seq_len(nrow(train)), train$count), ]
fits <- list(
  plain = ratios(plain),
  entry = ratios(cox(Surv(entry, time, event) ~ x + arm)),
  subject = ratios(coxph(Surv(time, event) ~ x + arm, train, ties = "breslow", cluster = family)),
  sampling = ratios(coxph(
    Surv(entry, time, event) ~ x + arm, train,
    ties = "breslow", weights = weight, cluster = seq_len(nrow(train))
  )),
  counts = ratios(cox(Surv(time, event) ~ x + arm, counted, robust = TRUE)),
  second_cause = ratios(cox(Surv(time, cause == 2) ~ x + arm))
)

score <- function(model, formula, data, ...) {
  found <- Score(list(model = model), formula, data, times = horizons, summary = "ipa", se.fit = FALSE, ...)
  brier <- found$Brier$score[model == "model"]
  list(auc = found$AUC$score$AUC, brier = brier$Brier, scaled_brier = brier$IPA)
}
# riskRegression takes a row censored at the horizon as unknown, so it is given a copy whose
# censorings are a little later. That leaves every other comparison as it was.
later <- function(data) transform(data, time = time + 0.01 * (event == 0))
pairs <- function(data, ...) {
  sapply(horizons, function(end) {
    cut <- transform(data, event = event * (time <= end), risk = predict(plain, data))
    cut$time[cut$event == 0] <- cut$time[cut$event == 0] + 0.01
    concordance(Surv(time, event) ~ risk, cut, reverse = TRUE, ...)$concordance
  })
}
one_cause <- function(data) {
  risk <- predictRisk(plain, data, horizons)
  observed <- 1 - summary(survfit(Surv(time, event) ~ 1, data), times = horizons)$surv
  c(
    score(risk, Surv(time, event) ~ 1, later(data)),
    list(observed_expected = observed / colMeans(risk), harrell_c = pairs(data))
  )
}

causes <- CSC(Hist(time, cause) ~ x + arm, train, ties = "breslow")
incidence <- lapply(1:2, function(cause) predictRisk(causes, test, horizons, cause = cause))
competing <- lapply(1:2, function(cause) {
  c(score(incidence[[cause]], Hist(time, cause) ~ 1, later(test), cause = cause), list(incidence = incidence[[cause]]))
})

given <- 1.5
delayed <- survfit(Surv(entry, time, event) ~ 1, test, weights = weight, start.time = given + 0.01)
states <- survfit(Surv(entry, time, factor(cause)) ~ 1, test, weights = weight, id = seq_len(nrow(test)))
test$risk <- predict(plain, test)

jsonlite::write_json(
  list(
    versions = sapply(c("survival", "riskRegression"), function(name) paste(name, packageVersion(name))),
    train = train, test = test, horizons = horizons, fits = fits,
    plain = one_cause(test),
    counts = one_cause(test[rep(seq_len(nrow(test)), test$count), ]),
    competing = competing,
    given = given,
    kaplan_meier_given = summary(delayed, times = horizons)$surv,
    aalen_johansen = summary(states, times = horizons)$pstate[, 2],
    harrell_with_entry = concordance(
      Surv(entry, time, event) ~ risk, test,
      weights = weight, reverse = TRUE
    )$concordance
  ),
  "values.json",
  dataframe = "columns", digits = 10, auto_unbox = TRUE
)
