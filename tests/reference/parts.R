# Write parts.json: fits with a formula for the zeros or the dispersion, by glmmTMB.
#
#     Rscript tests/reference/parts.R FOLDER
#
# The folder holds the tables that get_data.R writes.

for (package in c("glmmTMB", "jsonlite")) library(package, character.only = TRUE)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
records <- character()

record <- function(name, file, formula, family, zero = NULL, dispersion = NULL) {
  d <- read.csv(file.path(commandArgs(TRUE)[1], file))
  fit <- glmmTMB(as.formula(formula), d, family,
    ziformula = as.formula(c(zero, "~ 0")[1]), dispformula = as.formula(c(dispersion, "~ 1")[1]))
  tables <- Filter(Negate(is.null), coef(summary(fit)))
  records[name] <<- toJSON(list(
    name = name, source = paste("glmmTMB", packageVersion("glmmTMB")), file = file,
    formula = formula, options = Filter(length, list(zero_formula = zero, dispersion_formula = dispersion)),
    params = unname(do.call(rbind, tables)[, 1]), bse = unname(do.call(rbind, tables)[, 2]),
    loglik = as.numeric(logLik(fit)), fitted = head(fitted(fit), 8)
  ), auto_unbox = TRUE, digits = I(8))
}

counts <- "count ~ mined + cover + (1 | site)"
record("zero-inflated", "Salamanders.csv", counts, poisson, "~ mined")
record("hurdle", "Salamanders.csv", counts, truncated_poisson, "~ mined + DOY")
record("negativebinomial", "Salamanders.csv", counts, nbinom2, dispersion = "~ DOY")
record("both", "Salamanders.csv", "count ~ mined + (1 | site)", truncated_nbinom2, "~ mined", "~ DOY")
record("tweedie", "Salamanders.csv", counts, tweedie, dispersion = "~ DOY")
pups <- "weight ~ sex + Treatment + Lsize + (1 | Litter)"
record("gaussian", "corpus/RatPupWeight.csv", pups, gaussian, dispersion = "~ Treatment")
record("gamma", "corpus/RatPupWeight.csv", pups, Gamma("log"), dispersion = "~ Treatment")
record("student", "corpus/RatPupWeight.csv", pups, t_family, dispersion = "~ Treatment")
record("beta", "corpus/RatPupWeight.csv", sub("weight", "I(weight / 10)", pups), beta_family,
  dispersion = "~ Treatment")

writeLines(c("[", paste(records, collapse = ",\n"), "]"), file.path(here, "parts.json"))
