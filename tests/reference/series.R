# Write series.json: fits of correlated rows and of smooths by nlme, glmmTMB and mgcv.
#
#     Rscript tests/reference/series.R FOLDER
#
# The folder holds the tables that get_data.R writes. Each fit is recorded by its linear predictor
# without random effects, and the standard error of that, in twelve rows.

for (package in c("nlme", "glmmTMB", "mgcv", "jsonlite")) library(package, character.only = TRUE)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
records <- character()

record <- function(name, file, formula, call, family = "gaussian", residual = NULL, reml = FALSE) {
  d <- read.csv(file.path(commandArgs(TRUE)[1], file), stringsAsFactors = TRUE)
  fit <- eval(substitute(call))
  rows <- round(seq(1, nrow(d), length.out = 12))
  found <- list(loglik = as.numeric(logLik(fit)))
  if (inherits(fit, "gam")) {
    package <- "mgcv"
    random <- tail(fit$smooth, 1)[[1]]
    x <- model.matrix(fit)[rows, ]
    x[, random$first.para:random$last.para] <- 0
    parts <- list(coef(fit), vcov(fit))
    found <- list(edf = I(head(summary(fit)$edf, -1)))
  } else if (inherits(fit, "glmmTMB")) {
    package <- "glmmTMB"
    x <- getME(fit, "X")[rows, ]
    parts <- list(fixef(fit)$cond, vcov(fit)$cond)
    process <- VarCorr(fit)$cond[[1]]
    found <- c(found, variance = process[1, 1], rho = process[1, 2] / process[1, 1])
  } else {
    package <- "nlme"
    x <- model.matrix(formula(fit), d)[rows, ]
    parts <- list(if (inherits(fit, "lme")) fixef(fit) else coef(fit), vcov(fit))
    correlation <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
    if (length(correlation) == 1) found$rho <- unname(correlation)
  }
  records[name] <<- toJSON(c(list(
    name = name, source = paste(package, packageVersion(package)), file = file, formula = formula,
    family = family, residual = residual, reml = reml, rows = rows - 1,
    linear = as.vector(x %*% parts[[1]]), error = unname(sqrt(rowSums(x %*% parts[[2]] * x)))
  ), found), auto_unbox = TRUE, digits = I(8), null = "null")
}

record("Ovary_ar1", "models/Ovary.csv", "follicles ~ s + c + (1 | Mare)",
  lme(follicles ~ s + c, d, ~ 1 | Mare, corAR1(form = ~ visit | Mare), method = "ML"),
  residual = "ar1(visit | Mare)")
record("Milk_ar1_gaps", "models/Milk.csv", "protein ~ Time + Diet + (1 | Cow)",
  lme(protein ~ Time + Diet, d, ~ 1 | Cow, corAR1(form = ~ Time | Cow)),
  residual = "ar1(Time | Cow)", reml = TRUE)
record("chicks_ar1_uneven", "structures/chick_visits.csv", "log(weight) ~ day + Diet",
  gls(log(weight) ~ day + Diet, d, corCAR1(0.5, ~ I(Time / 6) | Chick)),
  residual = "ar1(Time | Chick)", reml = TRUE)
record("Orthodont_cs", "models/Orthodont.csv", "distance ~ age11 * Sex",
  gls(distance ~ age11 * Sex, d, corCompSymm(form = ~ 1 | Subject)),
  residual = "cs(age11 | Subject)", reml = TRUE)
record("chicks_us_dropout", "structures/chick_visits.csv", "weight ~ day * Diet",
  gls(weight ~ day * Diet, d, corSymm(form = ~ as.integer(day) | Chick), varIdent(form = ~ 1 | day)),
  residual = "us(day | Chick)", reml = TRUE)
record("Ovary_latent", "models/Ovary.csv", "follicles ~ s + c + ar1(0 + visit | Mare)",
  glmmTMB(follicles ~ s + c + ar1(0 + factor(visit) | Mare), d))
record("epil_latent", "epil.csv", "y ~ lbase + trt + V4 + ar1(0 + period | subject)",
  glmmTMB(y ~ lbase + trt + V4 + ar1(0 + factor(period) | subject), d, family = poisson), "poisson")
record("Milk_smooth", "models/Milk.csv", "protein ~ s(Time) + Diet + (1 | Cow)",
  gam(protein ~ s(Time) + Diet + s(Cow, bs = "re"), data = d, method = "REML"), reml = TRUE)
record("Milk_smooth_by", "models/Milk.csv", "protein ~ s(Time, by=Diet) + (1 | Cow)",
  gam(protein ~ s(Time, by = Diet) + Diet + s(Cow, bs = "re"), data = d, method = "REML"), reml = TRUE)
record("Salamanders_smooth", "Salamanders.csv", "count ~ s(DOY) + mined + (1 | site)",
  gam(count ~ s(DOY) + mined + s(site, bs = "re"), poisson, d, method = "REML"), "poisson")

writeLines(c("[", paste(records, collapse = ",\n"), "]"), file.path(here, "series.json"))
