# Fits one workload of speed.py with an R package, and prints the seconds and the log-likelihood.
#   Rscript peers.R PACKAGE VISITS_PER_SEASON parameter=terms ...
# The working directory holds units.csv, times.csv for the open models, and detectors.csv and mask.csv for the spatial
# ones. Exits with 3 if the package is absent.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressMessages(suppressWarnings(require(package, character.only = TRUE, quietly = TRUE)))) quit(status = 3)
pairs <- strsplit(arguments[-(1:2)], "=")
candidates <- setNames(lapply(pairs, function(pair) strsplit(pair[2], "; ")[[1]]), sapply(pairs, `[`, 1))
models <- expand.grid(candidates, stringsAsFactors = FALSE)
units <- suppressWarnings(read.csv("units.csv", colClasses = c(ch = "character"), stringsAsFactors = TRUE))
times <- if (file.exists("times.csv")) read.csv("times.csv")

# Unused covariates would stop a package from pooling equal rows.
only_used <- function(table, model) table[names(table) %in% c("ch", all.vars(reformulate(unlist(model))))]

with_marked <- function(model, table) {
  moves <- !is.null(model$psi)
  processed <- if (moves) {
    process.data(table["ch"], model = "MSCJS", strata.labels = c("A", "B", "C"))
  } else {
    process.data(only_used(table, model))
  }
  formulas <- lapply(model, function(terms) {
    list(formula = reformulate(gsub("state", "stratum", sub(":to", ":tostratum", terms))))
  })
  names(formulas) <- c(phi = if (moves) "S" else "Phi", p = "p", psi = "Psi")[names(model)]
  fit <- crm(processed, make.design.data(processed),
    model.parameters = formulas, use.tmb = TRUE, hessian = TRUE, clean = FALSE
  )
  -fit$results$neg2lnl / 2
}

spatial_survey <- function(table, detector) {
  layout <- read.csv("detectors.csv", row.names = "detector")
  cells <- read.csv("mask.csv")
  records <- cbind(if (is.null(table$season)) 1 else table$season, table[c("unit", "occasion", "detector")])
  traps <- secr::read.traps(data = layout[c("x", "y")], detector = detector)
  list(
    captures = secr::make.capthist(records, traps, noccasions = max(table$occasion)),
    mask = secr::read.mask(data = cells, spacing = 100 * sqrt(cells$area[1]))
  )
}

with_secr <- function(model, table) {
  survey <- spatial_survey(table, "multi")
  formulas <- lapply(names(model), function(name) reformulate(sub("seen", "b", model[[name]]), name))
  fit <- secr.fit(survey$captures, formulas, survey$mask, biasLimit = NA, trace = FALSE, ncores = 1)
  # Without the factorials, which cmrmodels leaves out.
  -fit$fit$value - logmultinom(survey$captures) + lfactorial(nrow(survey$captures))
}

with_openCR <- function(model, table) {
  if (is.null(table$ch)) {
    survey <- spatial_survey(table, "proximity")
    # Its default kernel is sparse, which is its quickest, and gives another likelihood.
    kernel <- if (is.null(model$move)) "static" else "BVN"
    fit <- openCR.fit(survey$captures, "JSSAsecrfCL", mask = survey$mask, movementmodel = kernel, ncores = 1)
    return(-fit$fit$value)
  }
  captures <- secr::unRMarkInput(cbind(only_used(table, model), freq = 1))
  intervals(captures) <- rep(1, ncol(captures) - 1)
  formulas <- lapply(names(model), function(name) reformulate(sub("time", "t", model[[name]]), name))
  type <- if ("gamma" %in% names(model)) "Pradelg" else "CJS"
  -openCR.fit(captures, type = type, model = formulas, sessioncov = times, ncores = 1)$fit$value
}

with_unmarked <- function(model, table) {
  if (is.null(table$ch)) {
    visits <- function(prefix) as.matrix(table[grep(paste0("^", prefix, "[0-9]"), names(table))])
    frame <- unmarkedFramePCount(visits("y"), table["forest"], list(wind = visits("wind")))
    # A lower bound on abundance than its default, which is quicker and here is enough.
    bound <- max(visits("y"), na.rm = TRUE) + 30
    return(-pcount(as.formula(paste("~", model$p, "~", model$lambda)), frame, bound, engine = "TMB")@negLogLike)
  }
  seen <- t(matrix(match(unlist(strsplit(table$ch, "")), c("0", "1")) - 1, ncol = nrow(table)))
  effort <- list(effort = as.matrix(table[startsWith(names(table), "effort")]))
  if (!"gamma" %in% names(model)) {
    formula <- as.formula(paste("~", model$p, "~", model$psi))
    return(-occu(formula, unmarkedFrameOccu(seen, table["forest"], effort), engine = "TMB")@negLogLike)
  }
  count <- ncol(seen) / as.integer(arguments[2])
  season <- list(season = t(replicate(nrow(seen), sprintf("%03d", seq_len(count)))))
  frame <- unmarkedMultFrame(seen, table["forest"], effort, count, season)
  formulas <- lapply(model, reformulate)
  -colext(formulas$psi, formulas$gamma, formulas$epsilon, formulas$p, frame)@negLogLike
}

fit_one <- get(paste0("with_", package))
# marked would compile its TMB template on first use, without optimisation. That is neither fair to it nor to be timed.
if (package == "marked") {
  template <- if (is.null(candidates$psi)) "cjsre_tmb.cpp" else "multistate_tmb.cpp"
  file.copy(system.file(template, package = "marked"), template)
  TMB::compile(template, flags = "-O2 -w")
}
seconds <- system.time(llf <- sapply(seq_len(nrow(models)), function(i) fit_one(as.list(models[i, ]), units)))
cat(sprintf("\n%.3f %.4f\n", seconds[["elapsed"]], sum(llf)))
