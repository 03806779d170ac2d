# Fits one workload of speed.py with an R package, and prints the seconds and the log-likelihood.
#   Rscript peers.R PACKAGE VISITS_PER_SEASON parameter=terms ...
# The working directory holds units.csv, and times.csv for the open models. Exits with 3 if the package is absent.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
if (!suppressMessages(suppressWarnings(require(package, character.only = TRUE, quietly = TRUE)))) quit(status = 3)
pairs <- strsplit(arguments[-(1:2)], "=")
candidates <- setNames(lapply(pairs, function(pair) strsplit(pair[2], "; ")[[1]]), sapply(pairs, `[`, 1))
models <- expand.grid(candidates, stringsAsFactors = FALSE)
units <- read.csv("units.csv", colClasses = c(ch = "character"), stringsAsFactors = TRUE)
times <- if (file.exists("times.csv")) read.csv("times.csv")

# Unused covariates would stop a package from pooling equal rows.
only_used <- function(table, model) table[names(table) %in% c("ch", all.vars(reformulate(unlist(model))))]

with_marked <- function(model, table) {
  processed <- process.data(only_used(table, model))
  formulas <- list(Phi = list(formula = reformulate(model$phi)), p = list(formula = reformulate(model$p)))
  fit <- crm(processed, make.design.data(processed),
    model.parameters = formulas, use.tmb = TRUE, hessian = TRUE, clean = FALSE
  )
  -fit$results$neg2lnl / 2
}

with_openCR <- function(model, table) {
  captures <- secr::unRMarkInput(cbind(only_used(table, model), freq = 1))
  intervals(captures) <- rep(1, ncol(captures) - 1)
  formulas <- lapply(names(model), function(name) reformulate(sub("time", "t", model[[name]]), name))
  type <- if ("gamma" %in% names(model)) "Pradelg" else "CJS"
  -openCR.fit(captures, type = type, model = formulas, sessioncov = times, ncores = 1)$fit$value
}

with_unmarked <- function(model, table) {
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
# marked compiles its TMB template on first use, which is not to be timed.
if (package == "marked") invisible(with_marked(list(phi = "1", p = "1"), head(units, 100)))
seconds <- system.time(llf <- sapply(seq_len(nrow(models)), function(i) fit_one(as.list(models[i, ]), units)))
cat(sprintf("\n%.3f %.4f\n", seconds[["elapsed"]], sum(llf)))
