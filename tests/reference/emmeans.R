# Write emmeans.json: marginal means by a second variable, of cells, of nested factors, and of an
# ordinal fit. Run it from this folder, with the folder of the tables as its argument.
suppressMessages({library(lme4); library(ordinal); library(emmeans); library(jsonlite)})
folder <- c(commandArgs(TRUE), "data")[1]
emm_options(lmer.df = "satterthwaite", msg.nesting = FALSE, msg.interaction = FALSE)

record <- function(name, file, formula, factor, by = NULL, family = "gaussian", at = list()) {
  d <<- read.csv(file.path(folder, file), stringsAsFactors = TRUE)
  fit <- if (family == "ordinal") {
    eval(bquote(clmm(.(as.formula(formula)), data = d, nAGQ = 25)))
  } else {
    eval(bquote(lmer(.(as.formula(formula)), data = d)))
  }
  means <- emmeans(fit, factor, by = by, at = at)
  pairs <- as.data.frame(pairs(means))
  means <- as.data.frame(means)
  list(
    name = name, file = file, formula = formula, family = family, factor = I(factor), by = by,
    means = means[c("emmean", "SE")], contrasts = pairs[c("estimate", "SE", "p.value")]
  )
}

oats <- "oats_yield ~ Variety * factor(nitro) + (1 | Block/Variety)"
sites <- "log1p(count) ~ mined + site + DOP + (1 | spp)"
records <- list(
  record("by a factor", "models/Oats.csv", oats, "Variety", "nitro"),
  record("cells", "models/Oats.csv", oats, c("Variety", "nitro")),
  record("by a number", "models/Orthodont.csv", "distance ~ Sex * age11 + (1 | Subject)", "Sex",
         "age11", at = list(age11 = c(-3, -1, 1, 3))),
  record("nested", "Salamanders.csv", sites, "mined"),
  record("beside nested", "Salamanders.csv", paste(sites, "+ factor(sample)"), "sample"),
  record("ordinal", "models/wine.csv", "ordered(rating) ~ temp * contact + (1 | judge)", "temp",
         "contact", "ordinal")
)
write_json(records, "emmeans.json", auto_unbox = TRUE, digits = I(7), null = "null", dataframe = "columns")
