# Write from_r.json: what R gives for each row of the two tables in docs/from-r.md.
#
#     Rscript tests/reference/from_r.R
#
# The models are read from that page. A row whose package is not installed keeps its numbers, so
# the script can be run under several installations of R in turn.

library(jsonlite)
here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
path <- file.path(here, "from_r.json")
packages <- c("survival", "nlme", "mgcv", "lme4", "glmmTMB", "ordinal", "coxme", "mmrm", "mice",
              "broom.mixed", "emmeans", "performance")
for (package in packages) suppressWarnings(suppressMessages(require(package, character.only = TRUE)))

simulated <- function(n = 360) {
  set.seed(1)
  g <- rep(1:60, each = 6)
  d <- data.frame(g = g, a = (g - 1) %/% 5, b = g %% 5, v = 1:6, x = round(rnorm(n), 2),
                  z = round(rnorm(n), 2), t = sample(1:3, n, TRUE), e = rbinom(n, 1, 0.8))
  eta <- 0.5 * d$x + rnorm(60, 0, 0.6)[g] + rnorm(12, 0, 0.5)[d$a + 1]
  serial <- as.vector(replicate(60, arima.sim(list(ar = 0.6), 6)))
  d$normal <- round(3 + eta + rnorm(60, 0, 0.4)[g] * d$x + sin(2 * d$x) * (1 + d$z) / 3 + serial, 2)
  d$count <- rpois(n, exp(1.3 + eta + serial / 3)) * rbinom(n, 1, 0.85)
  d$amount <- round(rgamma(n, 3, 3 / exp(eta)), 3)
  d$time <- round(rexp(n, exp(eta)), 3) + 0.001
  d$s <- rbinom(n, 4, pnorm(eta))
  transform(d, f = 4 - s, gap = as.integer(runif(n) < 0.1))
}
saved <- if (file.exists(path)) read_json(path, simplifyVector = TRUE) else list(data = simulated())
K <- kronecker(diag(30), matrix(c(1, 0.5, 0.5, 1), 2))
dimnames(K) <- list(1:60, 1:60)

table_for <- function(call) {
  y <- if (grepl("Gamma|survreg", call)) "amount" else
    if (grepl("poisson|nbinom|tweedie|fepois", call)) "count" else "normal"
  d <- transform(as.data.frame(saved$data), y = saved$data[[y]], visit = factor(v))
  if (grepl("mice", call)) d <- transform(d, x = ifelse(gap == 1, NA, x))[c("y", "x", "g")]
  if (grepl("mmrm|\"re\"|clmm", call)) d$g <- factor(d$g)
  list(d = d, y = y)
}

slope <- function(m) {  # the estimate of x, and its error
  if (inherits(m, "coef_test_clubSandwich")) return(c(m$beta[2], m$SE[2]))
  if (inherits(m, "mipo")) return(unlist(summary(m)[2, 2:3]))
  if (inherits(m, "gam")) return(c(mean(predict(m, type = "terms")[, 1]^2), NA))
  if (inherits(m, "glmmTMB")) return(summary(m)$coefficients$cond["x", 1:2])
  estimates <- if (inherits(m, c("merMod", "lme", "coxme", "lmekin"))) fixef(m) else coef(m)
  place <- match("x", names(estimates))
  cov <- as.matrix(if (inherits(m, "survreg")) m$var else vcov(m))
  c(estimates[place], sqrt(cov[place, place]))
}

lines <- grep("^\\| `.*\\| `glmm\\(", readLines(file.path(here, "../../docs/from-r.md")), value = TRUE)
for (call in gsub("\\|", "|", sub("^\\| `([^`]*)`.*", "\\1", lines), fixed = TRUE)) {
  own <- table_for(call)
  d <- own$d
  set.seed(1)
  capture.output(m <- try(eval(parse(text = call)), silent = TRUE))
  if (inherits(m, "try-error")) message("Not run: ", call, "\n  ", m) else
    saved$models[[call]] <- list(y = own$y, slope = unname(slope(m)))
}

result <- function(name, call, numbers) {
  d <- table_for(call)$d
  new <- d[c(1, 50, 200), ]
  m <- eval(parse(text = call))
  saved$results[[name]] <<- list(model = call, y = table_for(call)$y,
                                 numbers = unname(unlist(eval(substitute(numbers)))))
}
if ("glmmTMB" %in% .packages()) {
  normal <- "lmer(y ~ x + (1 | g), d)"
  result("fixef", normal, c(fixef(m), as.matrix(vcov(m)), logLik(m)))
  result("VarCorr", normal, c(VarCorr(m)$g, ranef(m)$g[1:3, ]))
  result("sigma", normal, sigma(m)^2)
  result("sigma of gamma", 'glmmTMB(y ~ x + (1 | g), d, Gamma("log"))', sigma(m)^2)
  result("sigma of nbinom2", "glmmTMB(y ~ x + (1 | g), d, nbinom2)", sigma(m))
  result("sigma of tweedie", "glmmTMB(y ~ x + (1 | g), d, tweedie)", sigma(m))
  result("corStruct", "lme(y ~ x, d, ~ 1 | g, corAR1(form = ~ v | g))",
         coef(m$modelStruct$corStruct, FALSE))
  result("edf", 'gam(y ~ s(x) + s(g, bs = "re"), data = d, method = "REML")', summary(m)$edf[1])
  result("edf by", 'gam(y ~ s(x) + s(x, by = z) + s(g, bs = "re"), data = d, method = "REML")',
         summary(m)$edf[2])
  result("response", "glmer(y ~ x + (1 | g), d, poisson, nAGQ = 25)",
         predict(m, new, type = "response"))
  result("normal response", normal, predict(m, new, type = "response"))
  result("survreg", "survreg(Surv(y, e) ~ x, d)", predict(m, new, type = "response"))
  result("re.form", normal, predict(m, new, re.form = NA))
  result("zprob", "glmmTMB(y ~ x + (1 | g), d, poisson, ziformula = ~x)",
         c(predict(m, type = "zprob")[1:3], predict(m, type = "conditional")[1:3]))
  result("disp", "glmmTMB(y ~ x + (1 | g), d, dispformula = ~x)", predict(m, type = "disp")[1:3]^2)
  result("disp of gamma", 'glmmTMB(y ~ x + (1 | g), d, Gamma("log"), dispformula = ~x)',
         predict(m, type = "disp")[1:3]^2)
  result("confint", normal, c(t(confint(m, "theta_")^2)))
  result("anova", normal, anova(lmer(y ~ 1 + (1 | g), d), m)$Chisq[2])
  result("emmeans", "lmer(y ~ x + factor(t) * factor(e) + (1 | g), d)", {
    both <- summary(emmeans(m, pairwise ~ t | e, lmer.df = "asymptotic"))
    c(both$emmeans$emmean, both$contrasts$estimate, both$contrasts$SE)
  })
  result("r2", normal, c(rev(unlist(r2(m))), icc(m, by_group = TRUE)$ICC))
  result("survfit", "coxph(Surv(time, e) ~ x, d)",
         c(summary(survfit(m, new), times = c(0.5, 1))$surv, cox.zph(m)$table[1, 1], predict(m, new)))
  result("simulate", "glmer(y ~ x + (1 | g), d, poisson, nAGQ = 25)",
         c(mean(unlist(simulate(m, 400, seed = 1))), sd(residuals(m, "pearson"))))
}
loaded <- intersect(c(packages, "clubSandwich", "lmerTest", "fixest"), loadedNamespaces())
for (package in loaded) saved$versions[[package]] <- as.character(packageVersion(package))
write_json(saved, path, auto_unbox = TRUE, digits = 8, dataframe = "columns")
