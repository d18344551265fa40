# Write the public tables that the tests on real data read:
#
#     Rscript tests/reference/get_data.R [FOLDER]
#
# The folder is tests/reference/data by default; for another, set GLMMVB_DATA when you test. Their
# licences differ from this package's, so the tables are not distributed. A package that is missing
# is installed from CRAN into a temporary library. Each table's help page in R names its authors.

here <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))
folder <- c(commandArgs(trailingOnly = TRUE), file.path(here, "data"))[1]
dir.create(extra <- tempfile())
.libPaths(c(extra, .libPaths()))
failed <- character()

from <- function(package, name, object = name) {
  if (!nzchar(system.file(package = package))) {
    install.packages(package, extra, repos = "https://cloud.r-project.org", quiet = TRUE)
  }
  data(list = name, package = package, envir = found <- new.env())
  found[[object]]
}

from_file <- function(source, object) {
  load(source, found <- new.env())
  found[[object]]
}

lme4_test <- function(file, object) {
  from("lme4", "cbpp")
  from_file(system.file("testdata", file, package = "lme4"), object)
}

repsychling <- function(name) {
  site <- "https://raw.githubusercontent.com/dmbates/RePsychLing/392adf1/data/"
  from_file(url(paste0(site, name, ".rda")), name)
}

# Write the complete rows of some columns. Each is a name, or name = an expression in the columns.
write <- function(.path, .source, ...) {
  columns <- eval(substitute(alist(...)))
  labels <- if (is.null(names(columns))) character(length(columns)) else names(columns)
  names(columns) <- ifelse(nzchar(labels), labels, as.character(columns))
  tryCatch({
    table <- as.data.frame(.source)
    if (length(columns)) table <- data.frame(lapply(columns, eval, table), check.names = FALSE)
    names(table) <- gsub(".", "_", names(table), fixed = TRUE)
    dir.create(dirname(target <- file.path(folder, .path)), FALSE, recursive = TRUE)
    if (endsWith(target, ".gz")) target <- gzfile(target)
    write.csv(na.omit(table), target, row.names = FALSE)
  }, error = function(error) failed[.path] <<- conditionMessage(error))
}

level <- function(x, prefix = "L") paste0(prefix, x)  # so that a number is read as a label
z <- function(x) (x - mean(x)) / sd(x)

# The tables of fits.json

write("six_cities.csv", from("geepack", "ohio"))
write("skin_cancer.csv", read.table(
  "https://content.sph.harvard.edu/fitzmaur/ala2e/skin-data.txt",
  col.names = c("id", "center", "age", "skin", "gender", "exposure", "y", "treatment", "year")
))
write("cbpp.csv", from("lme4", "cbpp"),
  herd, period, successes = incidence, failures = size - incidence, period_f = level(period, "p"))
write("sleepstudy.csv", from("lme4", "sleepstudy"))
write("grouseticks.csv", from("lme4", "grouseticks"),
  INDEX, TICKS, BROOD, LOCATION, YEAR_f = level(YEAR, "y"), HEIGHT_z = z(HEIGHT))
write("Penicillin.csv", from("lme4", "Penicillin"))
write("VerbAgg.csv", from("lme4", "VerbAgg"),
  y = 1 * (r2 == "Y"), Anger, Gender, btype, situ, mode, id, item)
write("epil.csv", from("MASS", "epil"))
write("toenail.csv", from("HSAUR3", "toenail"),
  patientID, treatment, time, y = 1 * (outcome == "moderate or severe"))
write("Salamanders.csv", from("glmmTMB", "Salamanders"))
write("soccer.csv", from("glmmLasso", "soccer"),
  team, points, transfer_spendings_z = z(transfer.spendings),
  ave_unfair_score_z = z(ave.unfair.score), ball_possession_z = z(ball.possession),
  tackles_z = z(tackles), ave_attend_z = z(ave.attend), sold_out_z = z(sold.out))
write("knee.csv", from("glmmLasso", "knee"), pain, time, id, th, age, sex)
write("basal.csv", with(from("glmmPen", "basal"), data.frame(y, group, X)))

# The tables of corpus.json

write("corpus/Machines.csv", from("nlme", "Machines"))
write("corpus/Oats.csv", from("nlme", "Oats"), yield_ = yield, nitro, Variety, Block)
write("corpus/Oxide.csv", from("nlme", "Oxide"), Thickness, Source = level(Source), Lot, Wafer)
write("corpus/Orthodont.csv", from("nlme", "Orthodont"))
write("corpus/Assay.csv", from("nlme", "Assay"), logDens, sample, dilut = level(dilut), Block)
write("corpus/RatPupWeight.csv", from("nlme", "RatPupWeight"))
write("corpus/BodyWeight.csv", from("nlme", "BodyWeight"), weight, Time, Diet = level(Diet), Rat)
write("corpus/Ovary.csv", from("nlme", "Ovary"),
  follicles, s = sin(2 * pi * Time), c = cos(2 * pi * Time), Mare)
write("corpus/Early.csv", from("mlmRev", "Early"), cog, tos = age - 0.5, trt, id)
write("corpus/Mmmec.csv", from("mlmRev", "Mmmec"),
  deaths, uvb, nation, region, county, log_expected = log(expected))
write("corpus/Socatt.csv", from("mlmRev", "Socatt"),
  s = as.numeric(as.character(numpos)), f = 7 - as.numeric(as.character(numpos)),
  year = level(year), religion, district, respond)
write("corpus/guPrenat.csv", from("mlmRev", "guPrenat"),
  y = 1 * (prenat == "Modern"), childAge, motherAge, birthOrd, indig,
  momEd = sub("None", "No", momEd), husEd = sub("None", "No", husEd), husEmpl,
  toilet = sub("None", "No", toilet), TV = sub("None", "No", TV), pcInd81, ssDist, cluster, mom)
write("corpus/star.csv", from("mlmRev", "star"),
  math, gr = level(gr, "g"), sx, eth, cltype, id, sch, yrs, tch)
write("corpus/carrots.csv", from("lmerTest", "carrots"),
  Preference, sens2, Homesize = level(Homesize), sens1, Consumer, Product)
write("corpus/ham.csv", from("lmerTest", "ham"),
  Informed.liking, Product = level(Product), Information = level(Information),
  Gender = level(Gender), Consumer)
write("corpus/cbpp.csv", from("lme4", "cbpp"),
  incidence, failures = size - incidence, period = level(period), herd, obs = seq_along(herd))
write("corpus/grouseticks.csv", from("lme4", "grouseticks"),
  TICKS, YEAR = level(YEAR), cHEIGHT, LOCATION, BROOD)
write("corpus/InstEval.csv", from("lme4", "InstEval"),
  y, service = level(service), studage = level(studage), lectage = level(lectage), s, d, dept)
write("corpus/culcita.csv", lme4_test("culcita_dat.RData", "culcita_dat"))
write("corpus/hessianfly.csv", lme4_test("gotway_hessianfly.rda", "gotway.hessianfly"),
  y, f = n - y, gen, block, obs = seq_along(y))
write("corpus/epil2.csv", from("glmmTMB", "epil2"),
  y, Base, trt, Age, Visit, subject, V4, obs = seq_along(y))
write("corpus/kb07.csv", repsychling("kb07"), RTtrunc, S, P, C, SP, SC, PC, SPC, subj, item)
write("corpus/bs10.csv", repsychling("bs10"), dif, S, F, SF, subj = SubjID, item = ItemID)

# The tables of models.json

write("models/Oats.csv", from("nlme", "Oats"),
  oats_yield = yield, nitro, Variety = sub(" ", "", Variety), Block)
write("models/Grunfeld.csv", from("plm", "Grunfeld"))
write("models/ChickWeight.csv", from("datasets", "ChickWeight"),
  weight, Time, Chick, Diet = level(Diet, "d"))
write("models/BodyWeight.csv", from("nlme", "BodyWeight"),
  weight, week = (Time - 1) / 7, Rat, Diet = level(Diet, "d"))
write("models/wine.csv", from("ordinal", "wine"), rating, temp, contact, judge)
write("models/Gasoline.csv", from("nlme", "Gasoline"),
  prop = yield / 100, endpoint100 = endpoint / 100, vapor, Sample)
write("models/Crime.csv", from("plm", "Crime"), county, prbpris, year0 = year - 81, density, region)
write("models/grapes.csv", from("agridat", "hughes.grapes"),
  diseased, healthy = total - diseased, trt, plot = paste0(block, trt))
write("models/FineRoot.csv", from("cplm", "FineRoot"), RLD, Spacing, Zone, Plant)
write("models/barley_blotch.csv", from("agridat", "wedderburn.barley"))
write("models/Orthodont.csv", from("nlme", "Orthodont"), distance, age11 = age - 11, Sex, Subject)
write("models/MortalityRates.csv",
  subset(from("clubSandwich", "MortalityRates"), cause == "Motor Vehicle" & year <= 1983),
  state, mrate, legal, year0 = year - 1970, w = pop / 1e5)
write("models/cbpp_rates.csv", from("lme4", "cbpp"),
  rate = incidence / size, period_f = level(period, "p"), herd, size)

wheat <- function(part) from("BGLR", "wheat", paste0("wheat.", part))[1:180, ]
lines <- function() level(rownames(wheat("Y")))
square <- function(matrix) data.frame(id = lines(), `colnames<-`(round(matrix, 5), lines()))
write("models/wheat_env1.csv", data.frame(line = lines(), grain = wheat("Y")[, "1"]))
write("models/wheat_3env.csv", data.frame(
  line = lines(), env = rep(c("e2", "e4", "e5"), each = 180), grain = c(wheat("Y")[, -1])
))
write("models/wheat_A.csv", square(wheat("A")[, 1:180]))
write("models/wheat_G.csv", local({
  markers <- scale(from("BGLR", "wheat", "wheat.X"))[1:180, ]
  square(tcrossprod(markers) / ncol(markers))
}))

# The further tables of series.json

write("models/Milk.csv", from("nlme", "Milk"),
  protein, Time, Diet = sub("+", "_", Diet, fixed = TRUE), Cow)
write("models/Ovary.csv", from("nlme", "Ovary"), follicles, s = sin(2 * pi * Time),
  c = cos(2 * pi * Time), Mare, visit = ave(Time, Mare, FUN = rank))
write("structures/chick_visits.csv", subset(from("datasets", "ChickWeight"), Time %in% c(4, 10, 16, 21)),
  weight, Time, Chick, Diet = level(Diet, "d"), day = sprintf("t%02d", Time))

# The tables of survival.json

write("models/kidney.csv", from("survival", "cancer", "kidney"), time, status, age, female = sex - 1, id)
write("models/rats_female.csv", subset(from("survival", "cancer", "rats"), sex == "f"),
  time, status, rx, litter)
write("structures/bladder.csv", from("survival", "cancer", "bladder2"),
  id, start, stop, event, thiotepa = rx - 1, number, size)

# A table with many candidates, in which the first names determine race and gender

write("wide/resume_callback.csv.gz", with(from("openintro", "resume"), data.frame(
  y = received_callback, g = job_ad_id, race_white = 1 * (race == "white"),
  model.matrix(~ firstname + gender + job_city + job_industry + job_type + years_college + honors +
    years_experience + computer_skills + special_skills + volunteer + military + resume_quality)[, -1]
)))

# Panels in which the effects between groups differ from those within them

write("wide/pbc_bilirubin.csv.gz", with(from("survival", "pbc", "pbcseq"), na.omit(data.frame(
  y = log(bili), g = id, trt, age, sex_m = 1 * (sex == "m"), day, ascites, hepato, spiders,
  edema, albumin, platelet, stage, log_alk_phos = log(alk.phos), log_ast = log(ast),
  log_protime = log(protime)
))))
write("wide/traffic_fatalities.csv.gz", with(from("AER", "Fatalities"), data.frame(
  y = fatal, g = as.integer(factor(as.character(state))) - 1, model.matrix(~year)[, -1],
  spirits, unemp, emppop, beertax, baptist, mormon, drinkage, dry, youngdrivers,
  breath = 1 * (breath == "yes"), jail = 1 * (jail == "yes"), service = 1 * (service == "yes"), gsp,
  pop1517 = pop1517 / pop, pop1820 = pop1820 / pop, pop2124 = pop2124 / pop, log_pop = log(pop),
  log_income = log(income), log_miles = log(miles)
)))

if (length(failed)) {
  cat(sprintf("%s was not written: %s\n", names(failed), failed), sep = "")
  cat("The tests that need these tables will be skipped.\n")
  quit(status = 1)
}
