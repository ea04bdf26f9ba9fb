# Writes pooled_study.json: docs/study.md on the pooled rows. Run it in a folder where
# `write_tables` of examples/hospitals.py has run. Its keys are places in the study's results.

library(survival)

pooled <- function(table) {
  read <- function(site) cbind(read.csv(file.path(site, paste0(table, ".csv"))), site = site)
  rows <- do.call(rbind, lapply(c("harbour", "hills", "lakeside"), read))
  transform(rows, arm = factor(arm, c("placebo", "drug")))
}
figures <- list()
note <- function(place, value) figures[[place]] <<- unname(value)

trial <- pooled("trial")
for (arm in levels(trial$arm)) {
  rows <- trial[trial$arm == arm, ]
  place <- paste0("first/description/by_group/", arm, "/columns/")
  note(paste0(place, "age/mean"), mean(rows$age))
  note(paste0(place, "age/sd"), sd(rows$age))
  note(paste0(place, "marker/q1"), quantile(rows$marker, 0.25))
  note(paste0(place, "marker/median"), median(rows$marker))
  note(paste0(place, "stage/counts/III"), sum(rows$stage == "III"))
  curve <- summary(survfit(Surv(months, died) ~ 1, rows), times = 24)
  place <- paste0("curves/curves/", arm, "/")
  note(paste0(place, "median"), curve$table["median"])
  note(paste0(place, "at/24/survival"), curve$surv)
  note(paste0(place, "at/24/lower"), curve$lower)
  note(paste0(place, "at/24/at_risk"), curve$n.risk)
}
note("curves/log_rank/statistic", survdiff(Surv(months, died) ~ arm, trial)$chisq)

cohort <- trial[trial$age >= 55, ]
model <- coxph(Surv(months, died) ~ arm + age + stage + strata(site), cohort)
terms <- c("arm=drug", "age", "stage=II", "stage=III")
for (k in seq_along(terms)) {
  note(paste0("model/inference/terms/", terms[k], "/estimate"), coef(model)[k])
  note(paste0("model/inference/terms/", terms[k], "/standard_error"), sqrt(vcov(model)[k, k]))
}
without_stage <- update(model, . ~ . - stage)
note("model/inference/tests/stage/likelihood_ratio", 2 * (model$loglik[2] - without_stage$loglik[2]))
proportional <- cox.zph(model, transform = "identity")$table
note("model/inference/proportional_hazards/stage/statistic", proportional["stage", "chisq"])
note("model/inference/proportional_hazards/(all)/statistic", proportional["GLOBAL", "chisq"])
own <- sapply(split(cohort, cohort$site), function(rows) {
  fit <- coxph(Surv(months, died) ~ arm + age + stage, rows)
  c(coef(fit)[1], vcov(fit)[1, 1])
})
summary <- metafor::rma(own[1, ], own[2, ], control = list(threshold = 1e-12))
note("model/site_comparison/arm=drug/sites/hills/estimate", own[1, "hills"])
note("model/site_comparison/arm=drug/estimate", summary$beta[1])
note("model/site_comparison/arm=drug/q", summary$QE)

survival_at_24 <- function(rows) {
  exp(-predict(model, transform(rows, months = 24, died = 0), type = "expected"))
}
later <- subset(pooled("later"), age >= 55)
later$predictor <- predict(model, later, reference = "zero")
refit <- coxph(Surv(months, died) ~ predictor + strata(site), later)
note("validation/metrics/calibration_slope", coef(refit))
note("validation/metrics/concordance", concordance(refit)$concordance)
observed <- 1 - summary(survfit(Surv(months, died) ~ 1, later), times = 24)$surv
note("validation/risks/24/observed_over_expected", observed / mean(1 - survival_at_24(later)))

patients <- data.frame(arm = c("drug", "placebo"), age = 60, stage = "II", site = "hills")
note("risks/survival/24/0", survival_at_24(patients)[1])
note("risks/survival/24/1", survival_at_24(patients)[2])

writeLines(jsonlite::toJSON(figures, auto_unbox = TRUE, digits = I(12), pretty = TRUE), "pooled_study.json")
