# Writes imputed.json: simulated data, mice's imputations, and what mitml and mice pool from them.
# Run `Rscript tests/reference/imputed.R`.
suppressMessages({library(lme4); library(mice); library(mitml)})
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))

set.seed(1)
g <- rep(1:30, each = 4)
d <- data.frame(g, x = round(rnorm(120), 2), f = factor(sample(c("a", "b", "c", "d"), 120, TRUE)))
eta <- 0.4 * d$x + 0.5 * (d$f == "b") + rnorm(30, sd = 0.7)[g]
d$y <- round(eta + rnorm(120), 2)
d$k <- rpois(120, exp(eta))
for (name in c("x", "f", "y")) d[sample(120, 25), name] <- NA
tables <- as.mitml.list(complete(mice(d, m = 6, printFlag = FALSE), "all"))

pooled <- function(name, formula, fit) {
  fits <- lapply(tables, function(table) fit(as.formula(formula), table))
  found <- testEstimates(fits, df.com = 115, extra.pars = TRUE)
  joint <- testConstraints(fits, constraints = c("fb", "fc", "fd"), method = "D1", df.com = 115)
  list(
    name = name, source = paste("mitml", packageVersion("mitml")), formula = formula,
    params = found$estimates[, "Estimate"], bse = found$estimates[, "Std.Error"],
    df = found$estimates[, "df"], fmi = found$estimates[, "FMI"],
    variance = found$extra.pars[1, 1], joint = joint$test[1, c("F.value", "df2", "P(>F)")]
  )
}
chi <- c(3.1, 7.4, 5.2, 9.9, 4.4, 6.0)
d2 <- mitml:::.D2(chi, 2)
records <- list(
  list(name = "data", tables = lapply(unname(tables), function(table) as.list(table))),
  pooled("gaussian", "y ~ f + x + (1 | g)", function(f, t) lmer(f, t, REML = FALSE)),
  pooled("reml", "y ~ f + x + (1 | g)", function(f, t) lmer(f, t)),
  pooled("poisson", "k ~ f + x + (1 | g)", function(f, t) glmer(f, t, poisson, nAGQ = 25)),
  list(name = "D2", statistics = chi, F = d2$F, pvalue = pf(d2$F, 2, d2$v, lower.tail = FALSE))
)
lines <- sapply(records, jsonlite::toJSON, auto_unbox = TRUE, digits = I(8))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), file.path(here, "imputed.json"))
