# Write survival.json: fits without random effects, by the package survival.
#
#     Rscript tests/reference/survival.R FOLDER
#
# The folder holds the tables that get_data.R writes.

for (package in c("survival", "jsonlite")) library(package, character.only = TRUE)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
records <- character()
table <- function(file) read.csv(file.path(commandArgs(TRUE)[1], file))

record <- function(name, file, formula, fit, ...) {
  k <- seq_along(coef(fit))
  records[name] <<- toJSON(list(
    name = name, source = paste("survival", packageVersion("survival")), file = file,
    formula = formula, params = I(unname(coef(fit))), bse = I(unname(sqrt(diag(vcov(fit)))[k])),
    loglik = fit$loglik[2], ...
  ), auto_unbox = TRUE, digits = I(8))
}

cox <- function(name, file, formula, times, ties = "efron") {
  d <- table(file)
  fit <- coxph(as.formula(formula), d, ties = ties, model = TRUE)
  record(name, file, formula, fit, ties = ties, times = times,
    survival = as.vector(summary(survfit(fit, d[1, ]), times)$surv),
    martingale = unname(head(resid(fit), 8)), deviance = unname(head(resid(fit, "deviance"), 8)),
    scores = unname(head(resid(fit, "score"), 8)), zph = unname(cox.zph(fit)$table[, "chisq"]),
    concordance = unname(fit$concordance["concordance"]))
}

parametric <- function(name, formula, family, r_formula = formula) {
  fit <- survreg(as.formula(r_formula), table("models/kidney.csv"), dist = family)
  record(name, "models/kidney.csv", formula, fit, family = family, scale = fit$scale,
    deviance = unname(head(resid(fit, "deviance"), 8)))
}

cox("efron", "models/kidney.csv", "Surv(time, status) ~ age + female", c(5, 30, 200))
cox("breslow", "models/kidney.csv", "Surv(time, status) ~ age + female", c(5, 30, 200), "breslow")
cox("counting", "structures/bladder.csv",
  "Surv(start, stop, event) ~ number + size + strata(thiotepa)", c(1, 10, 30))
for (family in c("weibull", "lognormal")) {
  parametric(family, "Surv(time, status) ~ age + female", family)
}
parametric("tobit", "censored(time, lower=15, upper=200) ~ age + female", "gaussian",
  paste("Surv(ifelse(time > 15, pmin(time, 200), NA), ifelse(time < 200, pmax(time, 15), NA),",
    "type = 'interval2') ~ age + female"))

writeLines(c("[", paste(records, collapse = ",\n"), "]"), file.path(here, "survival.json"))
