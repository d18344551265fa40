# Write mmrm.json: Kenward and Roger's errors, df and F tests under an unstructured covariance.
#
#     Rscript tests/reference/mmrm.R FOLDER
#
# The folder holds the tables that get_data.R writes.

for (package in c("mmrm", "jsonlite")) library(package, character.only = TRUE)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))

record <- function(name, file, formula, visit, group, every = 1) {
  d <- read.csv(file.path(commandArgs(TRUE)[1], file), stringsAsFactors = TRUE)
  rows <- which(match(d[[group]], unique(d[[group]])) %% every == 0)
  d <- transform(d, VISIT = factor(d[[visit]]), GROUP = factor(d[[group]]))[rows, ]
  fit <- mmrm(as.formula(paste(formula, "+ us(VISIT | GROUP)")), d,
    method = "Kenward-Roger", vcov = "Kenward-Roger-Linear", optimizer = "nlminb"
  )
  table <- coef(summary(fit))
  joint <- df_md(fit, diag(nrow(table))[-1, ])
  list(
    name = name, source = paste("mmrm", packageVersion("mmrm")), file = file, formula = formula,
    residual = sprintf("us(%s | %s)", visit, group), group = group, every = every,
    columns = rownames(table), params = unname(table[, "Estimate"]),
    bse = unname(table[, "Std. Error"]), df = unname(table[, "df"]),
    joint = c(joint$f_stat, joint$denom_df)
  )
}

records <- list(
  record("Orthodont", "models/Orthodont.csv", "distance ~ age11 * Sex", "age11", "Subject"),
  record("chicks_dropout", "structures/chick_visits.csv", "weight ~ Time + Diet", "Time", "Chick", 2)
)
lines <- sapply(records, toJSON, auto_unbox = TRUE, digits = I(8))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), file.path(here, "mmrm.json"))
